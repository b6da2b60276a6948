"""Every family, by name."""

import copyreg

from mixjax.families.beta import BETA
from mixjax.families.beta_binomial import BETA_BINOMIAL
from mixjax.families.binomial import BINOMIAL
from mixjax.families.clumped_binomial import CLUMPED_BINOMIAL
from mixjax.families.family import Family
from mixjax.families.gamma import GAMMA
from mixjax.families.generalized_poisson import GENERALIZED_POISSON
from mixjax.families.lognormal import LOGNORMAL
from mixjax.families.negative_binomial import NEGATIVE_BINOMIAL
from mixjax.families.negative_binomial_1 import NEGATIVE_BINOMIAL_1
from mixjax.families.normal import NORMAL
from mixjax.families.poisson import POISSON
from mixjax.families.spellings import family_name

MIXTURES = (BINOMIAL, POISSON, NORMAL, GAMMA)
COMPARISONS = (
    BETA_BINOMIAL,
    CLUMPED_BINOMIAL,
    NEGATIVE_BINOMIAL,
    NEGATIVE_BINOMIAL_1,
    GENERALIZED_POISSON,
    LOGNORMAL,
    BETA,
)
FAMILIES = {family.name: family for family in MIXTURES + COMPARISONS}


def resolve_family(name: str) -> Family:
    return FAMILIES[family_name(name, FAMILIES)]


# A family holds functions, so it is pickled as its name.
copyreg.pickle(Family, lambda family: (resolve_family, (family.name,)))
