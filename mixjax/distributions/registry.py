"""Every family, by name."""

from mixjax.distributions.beta_binomial import BETA_BINOMIAL
from mixjax.distributions.binomial import BINOMIAL
from mixjax.distributions.clumped_binomial import CLUMPED_BINOMIAL
from mixjax.distributions.family import Family
from mixjax.distributions.negative_binomial import NEGATIVE_BINOMIAL
from mixjax.distributions.normal import NORMAL
from mixjax.distributions.poisson import POISSON
from mixjax.errors import choose

FAMILIES = {f.name: f for f in (BINOMIAL, POISSON, NORMAL, BETA_BINOMIAL, CLUMPED_BINOMIAL, NEGATIVE_BINOMIAL)}


def resolve_family(name: str) -> Family:
    """The family of this name."""
    return FAMILIES[choose("family", name, FAMILIES)]
