"""The likelihood of a censored outcome: P(Y ≥ y) if it is censored on the right, and P(Y ≤ y) on the left.

A count's tail is the sum of the model's own masses, so it needs nothing more of a family or of a treatment of zeros.
A measurement, or a count too large to sum, takes the tails of the family's distribution.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.families.family import Shape
from mixjax.model.model import Etas, Model
from mixjax.model.response import RIGHT, TailRule
from mixjax.numerics.derivatives import promoting_ranks

# The largest count whose tail is summed. A mixture's tail by quadrature costs about as much as this many masses.
MAX_SUMMED = 400
# P(Y ≥ y) is 1 less the masses below y, which are good to about 1e-9. If it is smaller than MIN_COMPLEMENT, the masses
# from y upwards are summed too, until one adds less than e^LOG_TOLERANCE of the total or MAX_TERMS have been taken.
MIN_COMPLEMENT = 1e-4
MASS_ERROR = 1e-8
SMOOTHED_MASS_ERROR = 5e-5  # while a search smooths the jumps, it takes a rougher quadrature
LOG_TOLERANCE = -28.0
MAX_TERMS = 3000


def with_censoring(model: Model, y: np.ndarray, censoring: np.ndarray | None) -> Model:
    """The model whose likelihood can take these rows."""
    if censoring is None:
        return model
    is_short = model.family.outcome.discrete and not ((censoring != 0) & (y > MAX_SUMMED)).any()
    return replace(model, censoring=TailRule.SUMS if is_short else TailRule.TAILS)


class _Sum(NamedTuple):
    """The log (rows,) of a sum of masses, and its derivatives (parameters, rows)."""

    value: Array
    derivatives: Array

    def plus(self, term: "_Sum", where: Array) -> "_Sum":
        where &= term.value != -jnp.inf
        total = jnp.logaddexp(self.value, jnp.where(where, term.value, 0.0))
        share = jnp.exp(term.value - total)
        derivatives = self.derivatives + share * (term.derivatives - self.derivatives)
        return _Sum(jnp.where(where, total, self.value), jnp.where(where, derivatives, self.derivatives))


def _least(model: Model) -> float:
    """The least possible outcome."""
    is_truncated = model.zeros is not None and not model.zeros.has_predictor
    return 1.0 if is_truncated else float(model.family.outcome.bounds[0])


def _unstack(model: Model, parameters: Array) -> tuple[Etas, Shape]:
    count = len(model.eta_names)
    return dict(zip(model.eta_names, parameters[:count], strict=True)), model.shape_from(parameters[count:].T)


@promoting_ranks
def _summed(model: Model, parameters: Array, y: Array, trials: Array, censoring: Array, bandwidth: Array) -> _Sum:
    """Each row's log probability, by one loop over the counts. An uncensored row is a sum of one mass."""
    outcome = model.family.outcome
    is_right = censoring == RIGHT
    first = jnp.where(censoring == 0, y, _least(model))
    last = y - is_right
    most = outcome.largest(trials)

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, active, below, above = state
        k = jnp.where(active, first + step, first)
        value, pull_back = jax.vjp(lambda x: model.log_kernel(k, trials, *_unstack(model, x), bandwidth), parameters)
        term = _Sum(value + outcome.log_constant(k, trials), *pull_back(jnp.ones_like(value)))
        below, above = below.plus(term, active & (k <= last)), above.plus(term, active & (k > last))
        is_small = is_right & (-jnp.expm1(below.value) < MIN_COMPLEMENT)
        adds = (k == last) | (term.value > above.value + LOG_TOLERANCE)
        return step + 1, active & ((k < last) | (is_small & adds & (k < most) & (step < MAX_TERMS))), below, above

    empty = _Sum(jnp.full(y.shape, -jnp.inf), jnp.zeros_like(parameters))
    _, _, below, above = lax.while_loop(lambda state: state[1].any(), add, (0, first <= last, empty, empty))
    complement = -jnp.expm1(below.value)
    # The sum upwards falls short if a rare component lies far out, or the masses fall very slowly.
    error = jnp.where(model.jumps & (bandwidth > 0), SMOOTHED_MASS_ERROR, MASS_ERROR)
    takes_complement = ~(jnp.exp(above.value) > complement - error)
    safe = jnp.where(takes_complement, complement, 1.0)
    rest = _Sum(jnp.log(safe), -jnp.exp(below.value) / safe * below.derivatives)
    return jax.tree.map(lambda a, b, c: jnp.where(is_right, jnp.where(takes_complement, a, b), c), rest, above, below)


def _by_sums(
    model: Model, y: Array, trials: Array, censoring: Array, etas: Etas, shape: Shape, bandwidth: Any
) -> Array:
    """Reverse mode cannot pass through a loop whose length depends on the data, so the loop carries the derivatives."""

    @jax.custom_jvp
    def log_prob(*arguments: Array) -> Array:
        return _summed(model, *arguments).value

    @log_prob.defjvp
    def _(arguments: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value, derivatives = _summed(model, *arguments)
        return value, (derivatives * tangents[0]).sum(0)

    weights = [shape["pi"][..., j] for j in range(model.n_weights)]
    each = [*(etas[name] for name in model.eta_names), *weights, *(shape[scalar.name] for scalar in model.scalars)]
    parameters = jnp.stack([jnp.broadcast_to(x, y.shape) for x in each])
    return log_prob(parameters, y, trials, censoring, jnp.asarray(0.0 if bandwidth is None else bandwidth, float))


def _by_tails(model: Model, y: Array, trials: Array, is_right: Array, etas: Etas, shape: Shape) -> Array:
    """The log probability of each row's tail, for y above the least possible outcome."""
    outcome, zeros = model.family.outcome, model.zeros
    eta, shape = model.count_eta(etas, jnp), model.row_shape(shape, etas, jnp)
    tails = model.family.distribution(model.link.inverse(eta), trials, shape).log_tails(y - is_right * outcome.discrete)
    tail = jnp.where(is_right, tails.upper, tails.lower)
    if zeros is None:
        return tail
    if not zeros.truncates:
        # The extra zeros add to a lower tail as they do to the mass at 0, and scale an upper tail as any other mass.
        return zeros.log_prob(is_right * 1.0, tail, tail, etas["zero"], jnp)
    at_zero, positive = jnp.full(y.shape, -jnp.inf), tail
    if outcome.discrete:
        at_zero = model.family.log_kernel(model.point(0 * y, trials, eta), shape, None)
        gap = jnp.where(is_right, 1.0, jnp.maximum(tail - at_zero, jnp.finfo(float).eps))
        positive = jnp.where(is_right, tail, tail + jax.nn.log1mexp(gap))
    of_zero, of_positive = (zeros.log_prob(0 * y + k, positive, at_zero, etas.get("zero"), jnp) for k in (0, 1))
    return jnp.where(is_right, of_positive, jnp.logaddexp(of_zero, of_positive))


@promoting_ranks
def log_kernel(
    model: Model, y: Array, trials: Array, censoring: Any, etas: Etas, shape: Shape, bandwidth: Any = None
) -> Array:
    """`Model.log_kernel` for rows that may be censored.

    The outcome's constant at y is subtracted from a censored row's log probability too, so that callers can add it
    back to every row alike.
    """
    if model.censoring is None:
        assert censoring is None, "censored rows need a model from with_censoring"
        return model.log_kernel(y, trials, etas, shape, bandwidth)
    rule, model = model.censoring, replace(model, censoring=None)
    outcome = model.family.outcome
    constant = outcome.log_constant(y, trials)
    if rule == TailRule.SUMS:
        return _by_sums(model, y, trials, censoring, etas, shape, bandwidth) - constant

    takes_tail = (censoring != 0) & (y > (MAX_SUMMED if outcome.discrete else outcome.bounds[0]))
    if outcome.discrete:
        others = _by_sums(model, y, trials, jnp.where(takes_tail, 0.0, censoring), etas, shape, bandwidth) - constant
    else:
        # At its lower bound, "at most y" is y itself, and "at least y" is certain.
        others = jnp.where(censoring == RIGHT, -constant, model.log_kernel(y, trials, etas, shape, bandwidth))

    def with_tails() -> Array:
        # The other rows repeat one that takes a tail, so that their derivatives are 0 and not NaN.
        source = jnp.where(takes_tail, jnp.arange(len(y)), jnp.argmax(takes_tail))
        rows: tuple[Array, Array, Array, Etas] = jax.tree.map(
            lambda x: x[source], (y, trials, censoring == RIGHT, dict(etas))
        )
        own = {name: x[source] if jnp.ndim(x) > (name == "pi") else x for name, x in shape.items()}
        return jnp.where(takes_tail, _by_tails(model, *rows, own) - constant, others)

    return lax.cond(takes_tail.any(), with_tails, lambda: others)
