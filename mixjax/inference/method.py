"""What the rest of mixjax needs to know about a method of fitting, and the user's settings for one."""

from dataclasses import dataclass
from typing import ClassVar

from mixjax import limits
from mixjax.runtime.devices import on_accelerator

USUAL_CHAINS = 4
# With this many vectorized chains or more, convergence is judged by nested R-hat.
MANY_CHAINS = 32


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Method:
    """An entry of `registry.METHODS`. Its subclasses hold the functions that do the work."""

    uses_priors: ClassVar[bool] = False

    name: str
    title: str  # for the printed fit. A posterior's may hold {chains}, {draws}, {total}, {divergences} and {seed}.
    maximizes: bool = False  # its log-likelihood is the maximum
    is_robust: bool = False  # its β does not depend on the shape
    in_studies: bool = True
    has_step_size: bool = False  # it takes `target_accept`
    draws_limit: int = limits.MCMC_DRAWS  # over all its chains
    # The method for the simpler models that a fit is compared with, where it is another.
    simpler: str = ""
    # What it cannot fit, as the end of a sentence that starts with its name. {factor} is the first grouping factor.
    censoring_refusal: str = ""
    groups_refusal: str = ""
    smooths_refusal: str = ""

    def __repr__(self) -> str:
        return f"Method({self.name!r})"


@dataclass(frozen=True)
class Plan:
    """The user's settings for sampling. None means the sampler's default."""

    chains: int = USUAL_CHAINS
    draws: int | None = None
    warmup: int | None = None
    seed: int = 0
    chain_method: str | None = None
    target_accept: float | None = None
    prior_only: bool = False  # the draws are the priors' own, and the outcome is not used

    @property
    def vectorized(self) -> bool:
        return on_accelerator() if self.chain_method is None else self.chain_method == "vectorized"

    @property
    def nested(self) -> bool:
        return self.vectorized and self.chains >= MANY_CHAINS
