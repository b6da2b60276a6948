"""The parameters on the user's scale, as named blocks. End to end, they are the rows of a summary."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

from mixjax.model.model import Model
from mixjax.model.predictor import LINEAR_PREDICTOR, Grouping
from mixjax.model.structures import Structure, by_structure

# Arrays by the name of their block. Any leading axes are draws or replicates.
Values = Mapping[str, np.ndarray]
Support = Literal["real", "positive", "unit", "correlation"]
RANGES = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "unit": (0, 1), "correlation": (-1, 1)}


@dataclass(frozen=True)
class Block:
    name: str
    labels: tuple[str, ...]
    support: Support
    is_scalar: bool = False  # its value has no axis of its own
    # The sets of its coefficients that can share a prior, widest first: each one's name, and their positions.
    sets: tuple[tuple[str, tuple[int, ...]], ...] = ()


def _shape_blocks(model: Model) -> list[Block]:
    weights = [Block("pi", tuple(f"pi[{j + 1}]" for j in range(model.components)), "unit")] if model.n_weights else []
    return weights + [Block(p.name, (p.name,), "unit" if p.upper == 1 else "positive", True) for p in model.scalars]


@dataclass(frozen=True)
class Layout:
    """The blocks that a model has, in this order: beta, zero, dispersion, pi, each scalar, sd and cor."""

    blocks: tuple[Block, ...]
    groupings: tuple[Grouping, ...] = ()

    @classmethod
    def of(cls, model: Model, columns: Mapping[str, Sequence[str]], groupings: Sequence[Grouping] = ()) -> "Layout":
        """From the names of each predictor's columns."""
        if model.dispersion_slope:
            columns = {**columns, "dispersion": [*columns["dispersion"], LINEAR_PREDICTOR]}
        blocks = [
            Block(name, tuple(f"{name}[{column}]" for column in columns[name]), "real") for name in model.predictors[1:]
        ]
        blocks += _shape_blocks(model)
        sd = tuple(label for grouping in groupings for label in grouping.sd_labels)
        cor = tuple(label for grouping in groupings for label in grouping.cor_labels)
        blocks += [block for block in (Block("sd", sd, "positive"), Block("cor", cor, "correlation")) if block.labels]
        # A column that shares its name with another parameter is written as beta[name].
        taken = {"beta", *(name for block in blocks for name in (block.name, *block.labels))}
        beta = tuple(f"beta[{column}]" if column in taken else column for column in columns["beta"])
        return cls((Block("beta", beta, "real"), *blocks), tuple(groupings))

    def with_terms(self, terms: Mapping[str, Mapping[str, tuple[int, ...]]]) -> "Layout":
        """With "slopes" and each predictor's terms as sets. A name that a parameter already has keeps its meaning."""
        blocks, taken = [], {*self.slices, *self.labels}
        for block in self.blocks:
            own = terms.get(block.name, {})
            slopes = tuple(k for k in range(len(block.labels)) if k not in own.get("Intercept", ()))
            # A smooth's term holds only its straight line.
            named = [(name, run) for name, run in own.items() if name != "Intercept" and not name.startswith("s(")]
            sets: dict[str, tuple[int, ...]] = {}
            for name, run in [("slopes", slopes), *named] if own else ():
                is_clear = block.name == "beta" and name not in {*sets, *self.slices, "beta"}
                if run and (key := name if is_clear else f"{block.name}[{name}]") not in taken:
                    sets[key] = run
            blocks.append(replace(block, sets=tuple(sets.items())))
        return replace(self, blocks=tuple(blocks))

    @cached_property
    def rows_named(self) -> dict[str, np.ndarray]:
        """The rows under each name that takes a prior. Within a block, a name comes before any that overrides it."""
        named: dict[str, np.ndarray] = {}
        for block in (block for block in self.blocks if block.labels):
            rows = np.arange(len(self.labels))[self.slices[block.name]]
            named |= {block.name: rows} if block.name != "cor" else {}
            named |= {name: rows[list(run)] for name, run in block.sets}
            named |= {label: rows[[k]] for k, label in enumerate(block.labels) if block.name != "pi"}
        return named

    def covers_beta(self, names: Iterable[str]) -> bool:
        """Whether any of these names is for some of the mean's coefficients."""
        return any(self.rows_named[name][0] < len(self["beta"].labels) for name in names if name in self.rows_named)

    def saturating_factor(self, n_obs: float) -> str | None:
        """A factor with an effect in the mean for over half of the observations. It can imitate overdispersion."""
        for grouping in self.groupings:
            effects = len(grouping.levels) * len(grouping.columns)
            if grouping.predictor == "beta" and not grouping.is_smooth and 2 * effects > n_obs:
                return grouping.factor
        return None

    def for_model(self, model: Model) -> "Layout":
        """The same coefficients and group terms, with another family's shape."""
        coefficients = [block for block in self.blocks if block.support == "real"]
        groups = [block for block in self.blocks if block.name in ("sd", "cor")]
        return Layout((*coefficients, *_shape_blocks(model), *groups), self.groupings)

    @cached_property
    def unlabelled(self) -> "Layout":
        """The same blocks, with empty labels."""
        return Layout(
            tuple(replace(block, labels=("",) * len(block.labels), sets=()) for block in self.blocks), self.groupings
        )

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    @cached_property
    def labels(self) -> list[str]:
        return [label for block in self.blocks for label in block.labels]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each block's rows."""
        ends = np.cumsum([len(block.labels) for block in self.blocks]).tolist()
        return {block.name: slice(end - len(block.labels), end) for block, end in zip(self.blocks, ends, strict=True)}

    @cached_property
    def supports(self) -> np.ndarray:
        return np.array([block.support for block in self.blocks for _ in block.labels])

    @property
    def n_coefficients(self) -> int:
        """Of all the predictors. They are the first rows."""
        return int((self.supports == "real").sum())

    def is_fixed(self, fixed: Sequence[str]) -> np.ndarray:
        """For each row, whether it or its block is among these names."""
        return np.array([block.name in fixed or label in fixed for block in self.blocks for label in block.labels])

    def flatten(self, values: Mapping[str, Any]) -> np.ndarray:
        """Values by name as one array (..., rows)."""
        batch = np.shape(values["beta"])[:-1]
        return np.concatenate([np.reshape(values[b.name], (*batch, len(b.labels))) for b in self.blocks], -1)

    def unflatten(self, rows: Any) -> dict[str, Any]:
        slices = self.slices
        return {b.name: rows[..., slices[b.name].start if b.is_scalar else slices[b.name]] for b in self.blocks}

    def unbounded(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (..., rows) on the scales where intervals are symmetric, and the derivatives of that change.

        Those are the log, the logit and Fisher's z.
        """
        cases = [self.supports == support for support in ("positive", "unit", "correlation")]
        with np.errstate(all="ignore"):
            scaled = np.select(cases, [np.log(rows), logit(rows), np.arctanh(rows)], rows)
            return scaled, np.select(cases, [1 / rows, 1 / (rows * (1 - rows)), 1 / (1 - rows**2)], 1.0)

    def bounded(self, scaled: np.ndarray) -> np.ndarray:
        """The inverse of `unbounded`."""
        cases = [self.supports == support for support in ("positive", "unit", "correlation")]
        with np.errstate(all="ignore"):
            return np.select(cases, [np.exp(scaled), expit(scaled), np.tanh(scaled)], scaled)

    @property
    def smooth_labels(self) -> list[str]:
        """The row of each smooth's SD."""
        return [grouping.sd_labels[0] for grouping in self.groupings if grouping.is_smooth]

    @property
    def structures(self) -> tuple[Structure, ...]:
        return tuple(grouping.structure for grouping in self.groupings)

    def group_parameters(self, values: Mapping[str, Any]) -> list[tuple[Any, Any]]:
        """For each grouping, its SDs and its correlations."""
        if not self.groupings:
            return []
        return by_structure(self.structures, values["sd"], values["cor"] if "cor" in values else values["sd"][..., :0])

    def group_covariances(self, values: Mapping[str, Any]) -> list[Any]:
        """For each grouping, the covariance (..., q, q) of one level's effects."""
        return [each.covariance(*own) for each, own in zip(self.structures, self.group_parameters(values), strict=True)]

    def draw_effects(self, values: Mapping[str, Any], number: int, normals: Any) -> Any:
        """One grouping's effects (..., levels, q) for new levels, from as many standard Normals."""
        return self.structures[number].draw(
            *self.group_parameters(values)[number], normals, self.groupings[number].gaps
        )

    @cached_property
    def ranges(self) -> np.ndarray:
        """The least and the greatest value (2, rows) of each parameter."""
        ranges = np.reshape([RANGES[support] for support in self.supports], (-1, 2)).T.astype(float)
        ranges[0, self.supports == "correlation"] = [least for each in self.structures for least in each.least]
        return ranges
