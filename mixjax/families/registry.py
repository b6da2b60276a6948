"""Every family, by name."""

from mixjax.errors import choose
from mixjax.families.beta_binomial import BETA_BINOMIAL
from mixjax.families.binomial import BINOMIAL
from mixjax.families.clumped_binomial import CLUMPED_BINOMIAL
from mixjax.families.family import Family
from mixjax.families.negative_binomial import NEGATIVE_BINOMIAL
from mixjax.families.normal import NORMAL
from mixjax.families.poisson import POISSON

FAMILIES = {f.name: f for f in (BINOMIAL, POISSON, NORMAL, BETA_BINOMIAL, CLUMPED_BINOMIAL, NEGATIVE_BINOMIAL)}


def resolve_family(name: str) -> Family:
    return FAMILIES[choose("family", name, FAMILIES)]
