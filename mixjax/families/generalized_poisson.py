"""The generalized Poisson comparison family (Consul and Jain, 1973), with mean θ and variance κ·θ.

With a = θ/√κ and λ = 1 - 1/√κ, Consul's masses are a·(a + λy)^(y - 1)·exp(-a - λy)/y!. For κ ≥ 1 they are the
distribution. For κ < 1 they end below y = θ/(1 - √κ), and neither their sum nor their mean is exact. Two changes then
give a distribution whose mean is θ, and both vanish as the variance grows:

1. No count of mean θ has a variance below θ·(1 - θ), so κ is raised in any row whose support would be too short.
2. The masses are multiplied by exp(tilt·(y - θ))/total, with the two constants that make the sum 1 and the mean θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from scipy.special import ndtri

from mixjax.families import draws
from mixjax.families.base import at_rank, floats, numpy_arguments
from mixjax.families.family import Family, Parameter, Shape
from mixjax.families.outcomes import COUNT, gammaln
from mixjax.families.poisson import Counts, draw_poisson
from mixjax.numerics.control_flow import while_loop
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.series_sum import summed_tails
from mixjax.numerics.special import by_precision, log_positive, namespace, xlog
from mixjax.numerics.tails import Tails

MIN_KAPPA = 0.01
# The support ends more than MIN_HEADROOM above θ. A headroom under FREE_HEADROOM is raised smoothly.
MIN_HEADROOM = 2.0
FREE_HEADROOM = 2.5
# From this variance up, Consul's masses have the right sum and mean to 1e-12. Below it, WINDOW counts hold the mass.
EXACT_VARIANCE = 3.0
WINDOW = 32
NEWTON_STEPS = 4
LOG_FACTORIALS = gammaln(1 + np.arange(EXACT_VARIANCE / MIN_KAPPA + WINDOW))
# An underdispersed count is drawn by summing its masses from this many SDs below the mean. Past MAX_SUMMED_VARIANCE a
# Cornish-Fisher expansion is used, whose error in probability is of order 1/variance.
SUMMED_SDS = 9.0
MAX_SUMMED_VARIANCE = 1e4
# Once fewer than this share of the branching processes survive, NumPy goes on with those alone.
FEW_SURVIVORS = 0.01


class Masses(NamedTuple):
    """The constants of some rows' distributions, as NumPy or JAX arrays of one shape."""

    mean: Any  # θ, kept above 0
    root: Any  # √κ, after any raising
    tilt: Any
    log_total: Any
    variance: Any

    def log_kernel(self, y: Any) -> Any:
        """log p(y) + log y!, which is -∞ past the end of the support."""
        xp = namespace(y, self.mean)
        rate = (self.mean + (self.root - 1) * y) / self.root  # a + λy
        inside = ~(rate <= 0)
        rate = xp.where(inside, rate, 1.0)
        log = np.log if xp is np else log_positive
        consul = xp.where(y == 0, 0.0, xp.log(self.mean / self.root) + (y - 1) * log(rate)) - rate
        return xp.where(inside, consul + self.tilt * (y - self.mean) - self.log_total, -xp.inf)

    def log_mass(self, y: Any) -> Any:
        return self.log_kernel(y) - gammaln(y + 1)


def _raised_root(mean: Any, root: Any) -> Any:
    """√κ, raised so that the support's end θ/(1 - √κ) lies more than MIN_HEADROOM above θ."""
    xp = namespace(mean, root)
    is_short = mean * root < FREE_HEADROOM * (1 - root)
    headroom = xp.where(is_short, mean * root, 0.0) / xp.where(is_short, 1 - root, 1.0)
    width = FREE_HEADROOM - MIN_HEADROOM
    raised = MIN_HEADROOM + width * xp.exp((headroom - FREE_HEADROOM) / width)
    return xp.where(is_short, raised / (mean + raised), root)


def _tilted(consul: Masses) -> Masses:
    """Solve E[Y] = θ for the tilt by Newton's method, since the mean's derivative in the tilt is the variance."""
    xp = namespace(consul.mean)
    steps = xp.arange(WINDOW, dtype=consul.mean.dtype).reshape(-1, *[1] * consul.mean.ndim)
    y = xp.maximum(xp.floor(consul.mean) - WINDOW // 2 + 1, 0) + steps
    distance = y - consul.mean
    log_factorials = xp.asarray(LOG_FACTORIALS, y.dtype).take(y.astype(int), mode="clip")
    untilted = xp.exp(consul.log_kernel(y) - log_factorials)
    tilt = consul.tilt
    for _ in range(NEWTON_STEPS):
        masses = untilted * xp.exp(tilt * distance)
        tilt = tilt - (masses * distance).sum(0) / (masses * distance**2).sum(0)
    masses = untilted * xp.exp(tilt * distance)
    # The total is taken relative to the first mass, so that log P(Y = 0) keeps its digits when θ is tiny.
    from_first = consul.log_kernel(0.0) - tilt * consul.mean
    is_small = consul.mean < 1
    odds = masses[1:].sum(0) / xp.where(is_small, masses[0], 1.0)
    log_total = xp.where(is_small, from_first + xp.log1p(odds), xp.log(masses.sum(0)))
    return consul._replace(tilt=tilt, log_total=log_total, variance=(masses * distance**2).sum(0) / masses.sum(0))


def masses_of(mean: Any, kappa: Any) -> Masses:
    """The distributions with these means and dispersions, which are float arrays that broadcast together."""
    xp = namespace(mean, kappa)
    mean, kappa = xp.broadcast_arrays(xp.maximum(mean, by_precision(mean, 1e-100, 1e-15)), kappa)
    root = _raised_root(mean, xp.sqrt(xp.where(kappa < MIN_KAPPA, MIN_KAPPA, kappa)))
    consul = Masses(mean, root, xp.zeros_like(mean), xp.zeros_like(mean), mean * root**2)
    inexact = (root < 1) & (consul.variance < EXACT_VARIANCE)

    def corrected() -> Masses:
        harmless = Masses(*(xp.where(inexact, x, value) for x, value in zip(consul, (1, 1, 0, 0, 1), strict=True)))
        return Masses(*(xp.where(inexact, new, old) for new, old in zip(_tilted(harmless), consul, strict=True)))

    if xp is np:
        return corrected() if inexact.any() else consul
    return lax.cond(inexact.any(), corrected, lambda: consul)


@promoting_ranks
def _log_kernel(y: Array, mean: Array, kappa: Array) -> Array:
    masses = masses_of(*floats(mean, kappa))
    # Below the least θ that `Masses` holds, the chance of a positive count is proportional to θ.
    value = masses.log_kernel(y) + xlog(jnp.minimum(y, 1), jnp.where(mean < masses.mean, mean / masses.mean, 1.0))
    return jnp.where(mean < masses.mean, jnp.where(y == 0, value * (mean / masses.mean), value), value)


def _underdispersed_quantile(masses: Masses, level: Any, normal: Callable[[Any], Any]) -> Any:
    """The quantiles at `level` of the rows with κ < 1, and 0 in the others. `normal` gives Normal quantiles."""
    xp = namespace(level)
    is_under, sd = masses.root < 1, xp.sqrt(masses.variance)
    is_summed = is_under & (masses.variance < MAX_SUMMED_VARIANCE)
    z = normal(level)
    skew = masses.root * (3 * masses.root - 2)  # the third cumulant over the variance
    expansion = xp.round(masses.mean + sd * z + skew * (z * z - 1) / 6)

    def add_mass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, remaining, active = state
        remaining = remaining - xp.exp(masses.log_mass(y))
        # Rounding can leave a little of the level unspent, so the sum also stops where the masses do.
        has_next = (masses.mean + (masses.root - 1) * (y + 1) > 0) & (y < masses.mean + SUMMED_SDS * sd + WINDOW)
        active = active & (remaining > 0) & has_next
        return y + active, remaining, active

    first = xp.where(is_summed, xp.maximum(xp.floor(masses.mean - SUMMED_SDS * sd) - WINDOW // 4, 0), 0.0)
    summed = while_loop(lambda state: state[2].any(), add_mass, (first, level, is_summed))[0]
    return xp.where(is_under & ~is_summed, expansion, summed)


class GeneralizedPoisson(Counts):
    """For κ > 1, the total size of a branching process with Poisson(a) founders and Poisson(λ) offspring."""

    pytree_data_fields = ("rate", "kappa")

    def __init__(self, rate: Array, kappa: Array) -> None:
        batch_shape = jnp.broadcast_shapes(jnp.shape(rate), jnp.shape(kappa))
        self.rate, self.kappa = (at_rank(x, len(batch_shape)) for x in floats(rate, kappa))
        super().__init__(batch_shape, validate_args=False)

    def _log_mass(self, y: Array) -> Array:
        return _log_kernel(y, self.rate, self.kappa) - gammaln(y + 1)

    def _tails(self, y: Array, most: Array) -> Tails:
        masses = masses_of(self._interior(), self.kappa)
        return self._with_certain_zero(summed_tails(masses.log_mass, y, masses.mean, masses.variance))

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        masses = Masses(*(jnp.broadcast_to(x, shape) for x in masses_of(self.rate, self.kappa)))
        level_key, branching_key = jax.random.split(key)
        level = jax.random.uniform(level_key, shape, self.rate.dtype, jnp.finfo(self.rate.dtype).tiny)

        def next_generation(state: tuple[Array, ...]) -> tuple[Array, ...]:
            key, total, rate = state
            key, own_key = jax.random.split(key)
            born = draw_poisson(own_key, rate)
            return key, total + born, born * (1 - 1 / masses.root)

        founders = jnp.where((masses.root >= 1) & jnp.isfinite(masses.variance), masses.mean / masses.root, 0.0)
        start: tuple[Array, ...] = (
            branching_key,
            _underdispersed_quantile(masses, level, jax.scipy.special.ndtri).astype(int),
            founders,
        )
        return lax.while_loop(lambda state: (state[2] > 0).any(), next_generation, start)[1]

    @property
    @promoting_ranks
    def variance(self) -> Array:
        return jnp.where(self.rate == 0, 0.0, masses_of(self.rate, self.kappa).variance)


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    return np.where(mean == 0, 0.0, masses_of(mean, kappa).variance)


def _total_progeny(rng: np.random.Generator, rate: np.ndarray, offspring: np.ndarray) -> np.ndarray:
    """Every element draws in each generation, so that common random numbers keep prediction limits smooth."""
    total = np.zeros(rate.shape)
    while (alive := rate > 0).sum() > FEW_SURVIVORS * rate.size:
        born = draws.poisson(rng, rate)
        total += born
        rate = born * offspring
    if alive.any():
        total[alive] += _total_progeny(rng, rate[alive], offspring[alive])
    return total


@np.errstate(all="ignore")
def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    valid = ((mean >= 0) & np.isfinite(mean * kappa)).ravel()
    masses = masses_of(np.where(valid, mean.ravel(), 0.0), np.where(valid, kappa.ravel(), 1.0))
    is_under = masses.root < 1
    level = rng.uniform(np.finfo(float).tiny, 1, valid.shape)
    y = _total_progeny(rng, np.where(is_under, 0.0, masses.mean / masses.root), np.maximum(1 - 1 / masses.root, 0))
    y[is_under] = _underdispersed_quantile(Masses(*(x[is_under] for x in masses)), level[is_under], ndtri)
    return np.where(valid, y, np.nan).reshape(mean.shape)


DISPERSION_INDEX = Parameter(
    "kappa",
    lambda _: dist.LogNormal(0.0, 2.5),
    # Every count is possible at these starts.
    starts=(2.0, 1.1, 50.0),
    search=(MIN_KAPPA, 1e8),
    at_ends=(
        f"the counts vary less than this family allows, and it stops at {MIN_KAPPA}",
        "nearly every count is zero",
    ),
)
GENERALIZED_POISSON = Family(
    name="generalized-poisson",
    outcome=COUNT,
    parameters=lambda _: (DISPERSION_INDEX,),
    distribution=lambda mean, _, shape: GeneralizedPoisson(mean, shape["kappa"]),
    log_kernel=lambda at, shape, _: _log_kernel(at.y, at.mean, shape["kappa"]),
    variance=_variance,
    draw=_draw,
    underdispersion=True,
    values_per_row=24 * WINDOW,
)
