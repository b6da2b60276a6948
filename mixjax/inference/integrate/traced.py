"""The marginal likelihood for one effect in each level, in pure JAX, so that a whole fit is one program.

It is the adaptive quadrature of `quadrature.py`, with two differences that fixed shapes force. The nodes start afresh
in each evaluation, from the GLM's approximation. And the rule cannot be refined, so it starts twice as fine, and a fit
for which that may be too coarse does not count as converged.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.baseline import Baseline
from mixjax.inference.integrate import quadrature
from mixjax.inference.integrate.integral import BEYOND_NODES, Effects, Inputs
from mixjax.inference.integrate.marginal import curvature_steps
from mixjax.inference.objective import CURVATURE_BANDWIDTH, Evaluation, Evaluator
from mixjax.model import density
from mixjax.model.layout import Layout
from mixjax.model.problem import Problem
from mixjax.numerics.derivatives import with_jacobian

# The rule is too coarse if every other node alone would move the maximum by this many standard errors.
MAX_SHIFT = 0.25


class _Nodes(NamedTuple):
    """Where each level's nodes lie, in its standardised effect, and what the last pass over the rows found."""

    moves: Any
    is_settled: Any
    centres: Array
    scales: Array
    value: Any
    gradients: Array  # (2, size): by all the nodes, and by every other one


def is_traceable(layout: Layout) -> bool:
    """Whether a fit with these terms can run as one compiled program."""
    return sum(len(grouping.columns) + grouping.structure.n_correlations for grouping in layout.groupings) <= 1


@jax.jit  # a fit calls it in several loops, and so it is traced only once
def _integrate(problem: Problem, baseline: Baseline, z: Array, bandwidth: Array) -> _Nodes:
    rows, (grouping,), (group,) = problem.rows, problem.layout.groupings, problem.rows.groups
    nodes, log_weight = quadrature.grid(1, 1)
    nodes, Z = nodes[:, 0], group.Z[:, 0]
    bounded, jacobian = with_jacobian(problem.transform.constrain, z[: problem.n_bounded])
    sd, etas, shape = bounded[-1], problem.etas(z), problem.model.shape_from(bounded)
    y, trials, censoring = jax.tree.map(
        lambda x: jnp.repeat(x, len(nodes)), (rows.y, rows.trials, rows.response.censoring)
    )

    def by_level(each: Array) -> Array:
        return jax.ops.segment_sum(each, group.codes, len(grouping.levels))

    def one_pass(last: _Nodes) -> _Nodes:
        u = last.centres[:, None] + last.scales[:, None] * nodes
        own = {name: jnp.repeat(eta, len(nodes)) for name, eta in etas.items()}
        own[grouping.predictor] += (sd * Z[:, None] * u[group.codes]).ravel()
        value, derivatives = density.scores(problem.model, y, trials, own, shape, bandwidth, censoring)
        # A shift that takes the mean out of its range has no mass.
        value = jnp.nan_to_num(value, nan=-np.inf, neginf=-np.inf).reshape(len(Z), -1)
        derivatives = jnp.nan_to_num(derivatives, posinf=0, neginf=0).reshape(-1, *value.shape)
        log_integrand = by_level(jnp.where(rows.weights[:, None] > 0, rows.weights[:, None] * value, 0.0)) - u**2 / 2
        masses = jax.nn.softmax(
            log_integrand + np.array([[0.0, 0.0], [0.0, -np.inf]])[:, None, np.arange(len(nodes)) % 2]
        )
        d_sd = derivatives[list(etas).index(grouping.predictor)] * Z[:, None] * u[group.codes]
        expected = jnp.einsum(
            "dnk,rnk,n->drn", jnp.vstack([derivatives, d_sd[None]]), masses[:, group.codes], rows.weights
        )
        d_gamma = [d_eta @ predictor.X for d_eta, predictor in zip(expected, rows.predictors.values(), strict=False)]
        gradients = jnp.hstack([(jacobian @ expected[len(etas) :].sum(2)).T, *d_gamma])

        drift = masses[0] @ nodes
        variance = masses[0] @ nodes**2 - drift**2
        low, high = quadrature.VARIANCE_RANGE
        drifted = (jnp.abs(drift) > quadrature.MAX_DRIFT) | (variance < low) | (variance > high)
        factors = quadrature.VARIANCE_FACTORS
        variance = jnp.where(jnp.abs(drift) > BEYOND_NODES, factors[1], jnp.clip(variance, *factors))
        total = (jax.nn.logsumexp(log_integrand, 1) + log_weight + jnp.log(last.scales)).sum()
        centres, scales = last.centres + last.scales * drift, last.scales * jnp.sqrt(variance)
        return _Nodes(last.moves + 1, ~drifted.any(), centres, scales, total, gradients)

    # The GLM's residuals about this η, with its information, make a Normal likelihood for each effect in the mean.
    glm, share = baseline.glm, (grouping.predictor == "beta") * rows.weights / baseline.inflation**2
    score = glm.score - glm.information * (etas["beta"] - rows.predictors["beta"].eta(glm.gamma))
    variances = 1 / (1 + sd**2 * by_level(share * glm.information * Z**2))
    centres = jnp.clip(jnp.nan_to_num(variances * sd * by_level(share * score * Z)), -BEYOND_NODES, BEYOND_NODES)
    first = _Nodes(0, False, centres, jnp.sqrt(variances), jnp.zeros(()), jnp.zeros((2, len(z))))
    return lax.while_loop(lambda last: ~last.is_settled & (last.moves < quadrature.MAX_MOVES), one_pass, first)


@dataclass(frozen=True)
class TracedMarginal:
    problem: Problem
    baseline: Baseline
    resolution: float = 2e-3
    tolerance: float = 2e-4
    steering = None

    def _at(self, z: Array, bandwidth: Any) -> _Nodes:
        return _integrate(self.problem, self.baseline, z, jnp.asarray(bandwidth, float))  # type: ignore[no-any-return]

    def evaluator(self, bandwidth: Any, exploring: bool = False) -> Evaluator:
        def evaluate(z: Array, _: Any) -> Evaluation:
            found = self._at(z, bandwidth)
            return Evaluation(found.value + self.baseline.log_constant, found.gradients[0]).defined()

        return evaluate

    def curvature(self, z: Array) -> Array:
        steps = curvature_steps(self.problem, self.baseline).T
        gradients = lax.map(lambda x: self._at(x, CURVATURE_BANDWIDTH).gradients[0], z + jnp.vstack([-steps, steps]))
        curvature = jnp.linalg.pinv(steps) @ jnp.subtract(*jnp.split(gradients, 2)) / 2 * self.problem.free
        return (curvature + curvature.T) / 2

    def inputs(self, z: Array) -> Inputs:
        problem = self.problem
        return Inputs(problem.etas(z), problem.shape(z), problem.sizes.group_factors(problem.bounded(z)), 0.0)

    def effects(self, z: Array) -> list[Effects]:
        """The moments of the one grouping's effects, given the data and z."""
        found, sd = self._at(z, 0.0), self.problem.bounded(z)[-1]
        variance: Any = (sd * found.scales[:, None, None]) ** 2
        return [Effects(sd * found.centres[:, None], variance, variance)]

    def is_accurate(self, z: Array, root: Array, bandwidth: float) -> Array:
        """Whether the rule is fine enough at the maximum z, whose covariance is root·rootᵀ."""
        found = self._at(z, bandwidth)
        return found.is_settled & (jnp.linalg.norm(jnp.subtract(*found.gradients) @ root) < MAX_SHIFT)  # type: ignore[no-any-return]
