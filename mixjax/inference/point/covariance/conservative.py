"""A covariance for a mixture's maximum-likelihood β that holds when its shape is wrong.

The inverse Hessian V understates the variance of β when counts are large, the likelihood is not differentiable at the
estimate, rows are few, or the model is misspecified. With d the estimate minus a reference estimate that does not
depend on the shape, and Q that reference's covariance, mixjax takes the larger of V + d·dᵀ and Q in every direction.
"""

from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.optimize.refine import Maximum
from mixjax.inference.point import quasi
from mixjax.inference.point.covariance import leverage, sandwich
from mixjax.inference.prepared import Prepared
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put

# A variance within this share of the GLM's is the GLM's.
NO_OVERDISPERSION = 1e-3


class Reference(NamedTuple):
    """An estimate of the mean's γ that does not depend on the mixture's shape, and its covariance."""

    gamma: Any
    covariance: Any


def reference_for(prepared: Prepared, z: Any) -> Reference:
    """The quasi estimate with the shape at z or, where there is none, the comparison family's maximum."""
    problem = prepared.problem
    if problem.rows.has_quasi_estimate:
        root, equation = quasi.solve(problem, z)
        return Reference(root[problem.slices["beta"]], sandwich.quasi_sandwich(problem, equation))
    assert prepared.comparison is not None
    beta, found = prepared.comparison.problem.slices["beta"], prepared.comparison.maximum
    covariance = linalg.square(found.covariance_factor[beta])
    if not problem.rows.groups:
        # That family's shape may be wrong too, so its covariance is not taken below its sandwich.
        own = prepared.comparison.problem
        shares = leverage.of_model(own, found.z, quasi.solve(own, found.z)[1].information) if own.n_clusters else None
        robust = sandwich.likelihood_sandwich(prepared.comparison.rowwise, found, shares)
        covariance = linalg.larger(covariance, linalg.square(robust[beta]))
    return Reference(found.z[beta], covariance)


def _has_become_glm(problem: Problem, z: Any) -> Any:
    """Whether the fit has no overdispersion at all, and so no shape that could be wrong."""
    if problem.model.family.outcome.has_scale:
        return np.False_  # its GLM has a dispersion of its own, so no variance marks the absence of a mixture
    if problem.model != problem.model.unmodified or problem.rows.groups or problem.n_clusters:
        return np.False_
    sample = problem.with_rows(problem.rows.take(slice(SEARCH_ROWS)))
    return (quasi.variance_ratio(sample, z) * (1 + NO_OVERDISPERSION) > 1).all()


def conservative_columns(problem: Problem, found: Maximum, factor: Any, reference: Reference) -> Any:
    """The columns (size, d) to add to a covariance factor. The other parameters follow β by their regression on it."""
    beta = problem.slices["beta"]
    covariance = linalg.square(factor[beta])
    with_distance = linalg.square((found.z[beta] - reference.gamma)[:, None])
    excess = with_distance + linalg.square(linalg.excess_root(covariance + with_distance, reference.covariance))
    regression = put(sandwich.given_beta(problem, found.curvature)[1], beta, np.eye(len(covariance)))
    return regression @ linalg.root(problem.xp.where(_has_become_glm(problem, found.z), 0.0, excess))
