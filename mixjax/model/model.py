"""The kind of model: all that a compiled program depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.families.family import Family, Parameter, Point, Shape
from mixjax.families.links import Link
from mixjax.families.zeros import Modifier
from mixjax.model.predictor import SLOPE
from mixjax.model.response import TailRule

# Linear predictors by name: "beta" for the mean and, where the model has them, "zero", "dispersion" and SLOPE.
Etas = Mapping[str, Any]
# A dispersion formula may move a GLM's scale by this much on the log scale, before its square overflows.
MAX_LOG_SCALE = 100.0


@dataclass(frozen=True)
class Model:
    """A family with its link and modifiers. It knows nothing of the data or the formulas."""

    family: Family
    components: int
    link: Link
    zeros: Modifier | None = None
    dispersion: bool = False  # the family's scalars have a predictor
    dispersion_slope: bool = False  # that predictor includes a multiple of the mean's
    # Set only in a `Problem` whose rows are censored. A fit's own model is that of the uncensored outcome.
    censoring: TailRule | None = None

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        present = {"beta": True, "zero": self.zeros and self.zeros.has_predictor, "dispersion": self.dispersion}
        return tuple(name for name, has in present.items() if has)

    @property
    def eta_names(self) -> tuple[str, ...]:
        """The arrays of rows that the likelihood takes, in order."""
        return (*self.predictors, SLOPE) if self.dispersion_slope else self.predictors

    @property
    def family_scalars(self) -> tuple[Parameter, ...]:
        return self.family.parameters(self.components)

    @property
    def dispersion_replaces_scalar(self) -> bool:
        """Whether the dispersion predictor is the scalar itself, as log κ or logit ρ, and not a factor on a scale."""
        return self.dispersion and not self.family.outcome.has_scale

    @property
    def scalars(self) -> tuple[Parameter, ...]:
        """The scalars that are estimated as such."""
        return () if self.dispersion_replaces_scalar else self.family_scalars

    def scalar_units(self, scale: Any) -> Any:
        """The unit of each of `scalars`, given the GLM's scale."""
        return scale ** np.array([scalar.scale_power for scalar in self.scalars], float)

    @property
    def n_weights(self) -> int:
        """A single component has none."""
        return self.components if self.components > 1 else 0

    @cached_property
    def shape_names(self) -> tuple[str, ...]:
        weights = ("pi",) if self.n_weights else ()
        return (*weights, *(scalar.name for scalar in self.scalars))

    @property
    def is_glm(self) -> bool:
        return self.components == 1 and self.family.name == self.family.outcome.glm and self == self.unmodified

    @property
    def is_least_squares(self) -> bool:
        """Whether a row's log-likelihood is a quadratic in the mean's predictor."""
        is_normal = self.family.outcome.is_gaussian and self.components == 1 and self.link.name == "identity"
        return is_normal and not (self.censoring or self.dispersion_slope)

    @property
    def unmodified(self) -> "Model":
        """The model without its modifiers."""
        return replace(self, zeros=None, dispersion=False, dispersion_slope=False, censoring=None)

    @property
    def has_count_part(self) -> bool:
        """Whether β describes the counts before zeros are added or removed, and not the overall mean."""
        return self.zeros is not None and not self.zeros.marginal

    @property
    def truncates(self) -> bool:
        """Whether zeros are removed from a family that has some, which makes the mean depend on its shape."""
        return bool(self.zeros and self.zeros.truncates and self.family.outcome.discrete)

    @property
    def comparison_family(self) -> str | None:
        """The family of one component that checks a mixture. Only censoring lets a shape bias the Normal's β."""
        outcome = self.family.outcome
        return outcome.overdispersed or (outcome.glm if self.censoring else None)

    @property
    def has_scale_free_eta(self) -> bool:
        """Whether a change of 1 in the mean's predictor is large, whatever the data."""
        return self.family.outcome.discrete and self.link.name in ("logit", "probit", "cloglog", "log")

    @property
    def jumps(self) -> bool:
        return self.components >= self.family.jumps_from

    @property
    def kinks(self) -> bool:
        return self.components >= self.family.kinks_from

    def shape_from(self, bounded: Any) -> Shape:
        """The shape by name, from the weights and then the scalars, end to end along the last axis."""
        weights = {"pi": bounded[..., : self.n_weights]} if self.n_weights else {}
        return weights | {scalar.name: bounded[..., i] for i, scalar in enumerate(self.scalars, self.n_weights)}

    def point(self, y: Array, trials: Array, eta: Array) -> Point:
        return Point(y, trials, self.link.inverse(eta), self.link.complement(eta))

    def count_eta(self, etas: Etas, xp: Any = np) -> Any:
        """The linear predictor of the family's own mean."""
        return self.zeros.count_eta(etas["beta"], etas.get("zero"), xp) if self.zeros else etas["beta"]

    def dispersion_range(self) -> tuple[float, float]:
        """The values of the dispersion predictor between which it has an effect."""
        if not self.dispersion_replaces_scalar:
            return -MAX_LOG_SCALE, MAX_LOG_SCALE
        (scalar,) = self.family_scalars
        low, high = (float(np.log(end / (1 - end / scalar.upper))) for end in scalar.search)
        return low, high

    def dispersion_eta(self, etas: Etas) -> Any:
        """The whole dispersion predictor."""
        return etas["dispersion"] + etas[SLOPE] * etas["beta"] if self.dispersion_slope else etas["dispersion"]

    def row_shape(self, shape: Shape, etas: Etas, xp: Any = np) -> Shape:
        """The family's shape, with each row's own scalars under a dispersion formula."""
        if not self.dispersion:
            return shape
        factor = xp.exp(xp.clip(self.dispersion_eta(etas), *self.dispersion_range()))
        if self.dispersion_replaces_scalar:
            return shape | {p.name: factor / (1 + factor / p.upper) for p in self.family_scalars}
        return shape | {p.name: factor * shape[p.name] for p in self.family_scalars}

    def log_kernel(self, y: Array, trials: Array, etas: Etas, shape: Shape, bandwidth: Any = None) -> Array:
        """log p(y) less the outcome's constant, for JAX arrays (rows,). Every method of fitting evaluates this.

        A positive `bandwidth` smooths any jumps. The shape is shared, or has a first axis of rows.
        """
        assert self.censoring is None, "censored rows go through censoring.log_kernel"
        eta = self.count_eta(etas, jnp)
        shape = self.row_shape(shape, etas, jnp)
        smoothing = jnp.asarray(bandwidth) if self.jumps and bandwidth is not None else None
        if self.zeros is None or not self.zeros.truncates:
            value = self.family.log_kernel(self.point(y, trials, eta), shape, smoothing)
            return self.zeros.log_prob(y, value, value, etas["zero"], jnp) if self.zeros else value

        if not self.family.outcome.discrete:
            # A density gives 0 no probability, so those rows take a harmless value.
            at = self.point(y, trials, eta)
            value = self.family.log_kernel(at._replace(y=jnp.where(y == 0, at.mean, y)), shape, smoothing)
            return self.zeros.log_prob(y, value, jnp.full_like(value, -jnp.inf), etas.get("zero"), jnp)

        # Each row is taken twice, at its own y and at 0, so that the family's kernel is compiled once.
        def twice(x: Array) -> Array:
            return jnp.concatenate([x, x])

        shape = {name: twice(x) if jnp.ndim(x) > (name == "pi") else x for name, x in shape.items()}
        at = self.point(jnp.concatenate([y, 0 * y]), twice(trials), twice(eta))
        value, at_zero = jnp.split(self.family.log_kernel(at, shape, smoothing), 2)
        return self.zeros.log_prob(y, value, at_zero, etas.get("zero"), jnp)
