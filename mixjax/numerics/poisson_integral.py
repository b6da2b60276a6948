"""The Poisson's integral over a component's Beta, by one Gauss–Jacobi rule that all rows and components share."""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics import centred, jacobi
from mixjax.numerics.derivatives import Partials
from mixjax.numerics.fallback import with_fallback
from mixjax.numerics.special import by_precision, log_positive, quick_exp

# These serve rates θ/π_j up to about 200. With more components the Beta is nearer 0, where the nodes then gather.
NODES_FOR_TWO = 48
NODES = 40
# Where every rate is past this, the rule would serve too few integrals to be worth trying.
HOPELESS_RATE = 600
# The error in the log integral has been measured at under 100 times the identities' mismatch, and is usually near it.
MISMATCH = 2e-10
MISMATCH_IN_FLOAT32 = 2e-5


def _moments(components: int, kappa: Array, rate: Array, y: Array) -> Array:
    """Sums (7, n) over the nodes of w^y·exp(-rate·w), times the four cubics in w and v, and three slopes in κ."""
    (w, v, weight), slopes = jacobi.rule_and_slopes(kappa, components, NODES_FOR_TWO if components == 2 else NODES)
    terms = quick_exp(jnp.log(w)[:, None] * y - w[:, None] * rate)
    moving = weight * slopes.w
    table = jnp.stack([weight * w**i * v ** (3 - i) for i in (3, 2, 1, 0)] + [slopes.weight, moving / w, moving])
    return jnp.matmul(table, terms, precision="highest")


def _shared_rule(components: int, kappa: Array, rate: Array, y: Array) -> tuple[Array, Partials]:
    """The rule for the first row's κ."""
    shared = kappa[0, 0]
    # The branch also keeps XLA from fusing the reshapes into the nodes' loop, which it would then not vectorize.
    moments = lax.cond(
        (rate < HOPELESS_RATE).any(),
        partial(_moments, components),
        lambda *_: jnp.zeros((7, rate.size), rate.dtype),
        shared,
        rate.ravel(),
        y.ravel(),
    )
    www, wwv, wvv, vvv, reweighted, moved_log, moved = moments.reshape(-1, *rate.shape)
    ww = www + wwv
    wv = wwv + wvv
    vv = wvv + vvv
    total = ww + 2 * wv + vv

    # The rule checks itself. Integrating by parts gives two identities among these moments, one for each end of the
    # range, and nodes that do not resolve the integrand break them.
    a = kappa + y
    b = (components - 1) * kappa
    mismatch = jnp.abs((b * ww + rate * wwv) / ((a + 1) * wv) - 1) + jnp.abs(((b + 1) * wv + rate * wvv) / (a * vv) - 1)
    in_range = total > by_precision(total, 1e-250, 1e-25)
    served = (kappa == shared) & in_range & (mismatch < by_precision(total, MISMATCH, MISMATCH_IN_FLOAT32))
    by_kappa = (reweighted + y * moved_log - rate * moved) / total
    return served, (log_positive(total), (by_kappa, -(ww + wv) / total))


def _centred_rule(components: int, kappa: Array, rate: Array, y: Array, fixed: bool) -> Partials:
    value, (by_a, by_b, by_rate) = centred.poisson(kappa, (components - 1) * kappa, rate, y, fixed)
    return value, (by_a + (components - 1) * by_b, by_rate)


@cache
def _integral(components: int) -> Callable[..., Array]:
    return with_fallback(partial(_shared_rule, components), partial(_centred_rule, components))


def log_poisson_mean(kappa: Array, rate: Array, y: Array) -> Array:
    """log E[ψ^y·exp(-rate·ψ)] for ψ ~ Beta(κ, (J - 1)·κ) and `rate` (J, ...)."""
    return _integral(len(rate))(kappa, rate, y)
