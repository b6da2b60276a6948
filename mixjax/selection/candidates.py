"""The models that `select` tries."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixjax.formula.design import Design

# In a zero or dispersion formula, "." stands for the mean's fixed terms.
CONSTANT = "~ 1"
BY_TERMS = "~ ."
BY_MEAN = "~ linear_predictor()"


class Modifiers(NamedTuple):
    """The arguments of `mixjax.fit` that add formulas."""

    zero_inflation: str | None = None
    hurdle: str | None = None
    dispersion: str | None = None


class ZeroExtras(NamedTuple):
    """What a candidate's zero formula has besides its fixed terms."""

    exposure: bool = False  # the mean's offset, negated, since more exposure means fewer zeros
    moves_exposure: bool = False  # the mean then goes without it
    groups: tuple[str, ...] = ()  # factors that have an effect on the zeros


class Candidate(NamedTuple):
    family: str
    components: int = 1
    modifiers: Modifiers = Modifiers()
    zero_extras: ZeroExtras = ZeroExtras()

    @property
    def name(self) -> str:
        """Such as "poisson J=3, zeros by terms"."""
        zero_inflation, hurdle, dispersion = self.modifiers
        parts = [
            self.family + (f" J={self.components}" if self.components > 1 else ""),
            {None: "", CONSTANT: "extra zeros", BY_TERMS: "extra zeros by terms"}[zero_inflation],
            "hurdle by terms" if hurdle else "",
            {None: "", BY_TERMS: "dispersion by terms", BY_MEAN: "dispersion by mean"}[dispersion],
            f"exposure in the zeros{' alone' * self.zero_extras.moves_exposure}" * self.zero_extras.exposure,
            "zeros by group" * bool(self.zero_extras.groups),
        ]
        return ", ".join(filter(None, parts))

    @classmethod
    def named(cls, name: str, design: Design) -> "Candidate":
        """The inverse of `name`. Zeros by group take the first grouping factor."""
        family, _, count = name.partition(", ")[0].partition(" J=")
        formulas = itertools.product((None, CONSTANT, BY_TERMS), (None, BY_TERMS), (None, BY_TERMS, BY_MEAN))
        extras = itertools.product((False, True), (False, True), ((), tuple(design.grouping_factors)[:1]))
        pairs = itertools.product(formulas, extras)
        every = (cls(family, int(count or 1), Modifiers(*own), ZeroExtras(*more)) for own, more in pairs)
        return next(each for each in every if each.name == name)


PLAIN = Modifiers()
EXTRA_ZEROS = (Modifiers(zero_inflation=CONSTANT), Modifiers(zero_inflation=BY_TERMS))
HURDLE = Modifiers(hurdle=BY_TERMS)
DISPERSIONS = (Modifiers(dispersion=BY_TERMS), Modifiers(dispersion=BY_MEAN))
# For each GLM, the families of one component and their modifiers. The two negative Binomials differ only in how their
# dispersion follows the mean, so one of them takes the dispersion formulas for both.
SINGLE_COMPONENTS: dict[str, dict[str, tuple[Modifiers, ...]]] = {
    "poisson": {
        "generalized-poisson": (*EXTRA_ZEROS, *DISPERSIONS),
        "negative-binomial": (*EXTRA_ZEROS, HURDLE, *DISPERSIONS),
        "negative-binomial-1": EXTRA_ZEROS,
        "poisson": EXTRA_ZEROS,
    },
    "binomial": {
        "beta-binomial": (*EXTRA_ZEROS, HURDLE, *DISPERSIONS),
        "clumped-binomial": DISPERSIONS[:1],
        "binomial": EXTRA_ZEROS,
    },
    "normal": {"normal": DISPERSIONS},
    "gamma": {"gamma": DISPERSIONS, "lognormal": DISPERSIONS},
    "beta": {"beta": DISPERSIONS},
}
COMPONENTS = {"poisson": (5, 3, 2), "binomial": (3, 2), "normal": (2,), "gamma": (5, 3, 2), "beta": ()}
# A second formula with the mean's terms is tried only with this many observations for each coefficient of the two.
MIN_ROWS_PER_COEFFICIENT = 4


def _suits(design: Design, modifiers: Modifiers) -> bool:
    """Whether the data can say anything about these modifiers."""
    rows = design.rows.take(design.rows.informative)
    has_terms = np.ptp(rows.X, axis=0).any()
    if (modifiers.zero_inflation or modifiers.hurdle) and not (rows.y == 0).any():
        return False
    if BY_TERMS in modifiers and not (
        has_terms and rows.weights.sum() >= 2 * MIN_ROWS_PER_COEFFICIENT * rows.X.shape[1]
    ):
        return False
    return BY_MEAN not in modifiers or bool(has_terms or rows.groups or np.ptp(rows.offset))


def with_needed_hurdle(design: Design, candidate: Candidate) -> Candidate:
    """Every candidate for positive amounts needs a hurdle if some are 0. It has the mean's terms if the data allow."""
    if not design.kind.needs_hurdle or not (design.rows.y[design.rows.informative] == 0).any():
        return candidate
    return candidate._replace(
        modifiers=candidate.modifiers._replace(hurdle=BY_TERMS if _suits(design, HURDLE) else CONSTANT)
    )


def first_round(glm: str, design: Design) -> list[Candidate]:
    """Each mixture without modifiers, and each family of one component with and without. The slowest come first."""
    if design.is_binary:
        return [Candidate(glm)]
    singles = [
        Candidate(family, 1, modifiers)
        for family, options in SINGLE_COMPONENTS[glm].items()
        for modifiers in (PLAIN, *options)
        if _suits(design, modifiers)
    ]
    return [*(Candidate(glm, count) for count in COMPONENTS[glm]), *singles]


def second_round(glm: str, aics: Mapping[Candidate, float]) -> list[Candidate]:
    """The mixtures with the best zeros and the best dispersion, where those helped one component, and then both."""
    singles = {candidate: aic for candidate, aic in aics.items() if candidate.components == 1}

    def best(modifiers: Modifiers) -> float:
        return min((aic for candidate, aic in singles.items() if candidate.modifiers == modifiers), default=np.inf)

    zeros, dispersion = min(EXTRA_ZEROS, key=best), min(DISPERSIONS, key=best)
    promising = [modifiers for modifiers in (zeros, dispersion) if best(modifiers) < best(PLAIN)]
    found = [Candidate(glm, count, modifiers) for count in COMPONENTS[glm] for modifiers in promising]
    if len(promising) == 2:
        both = zeros._replace(dispersion=dispersion.dispersion)
        mixtures = [each for each in aics if each.components > 1]
        dispersed = [each for each in singles if each.modifiers == dispersion]
        found += [min(kind, key=aics.__getitem__)._replace(modifiers=both) for kind in (mixtures, dispersed) if kind]
    return found
