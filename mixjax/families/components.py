"""The contribution of each component to a Mixture Link density, computed in NumPy accurately enough to plot."""

import numpy as np
import scipy
from scipy import special

from mixjax.errors import choose
from mixjax.families.family import Shape
from mixjax.families.normal import component_variances
from mixjax.numerics import matching_numpy
from mixjax.numerics.matching import positive_shapes

# A Beta is discretized at this many cut points spaced by probability, and as many spaced by the variable itself.
CUTS = 400


def _discretized_beta(a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
    """Split Beta(a, b) into intervals, and return the conditional mean and the probability of each."""
    even = np.sin(np.linspace(0, np.pi / 2, CUTS)) ** 2  # denser near 0 and 1, where the mass changes fastest
    cuts = np.unique(np.r_[even, special.betaincinv(a, b, even)])
    probabilities = np.diff(special.betainc(a, b, cuts))
    totals = a / (a + b) * np.diff(special.betainc(a + 1, b, cuts))
    return np.clip(totals / np.where(probabilities > 0, probabilities, 1.0), cuts[:-1], cuts[1:]), probabilities


def _binomial(y: np.ndarray, mean: float, trials: float, pi: np.ndarray, shape: Shape) -> np.ndarray:
    if len(pi) == 1 or not 0 < mean < 1:
        return scipy.stats.binom.pmf(y, trials, mean)
    components = np.arange(len(pi))[:, None, None]
    latent = matching_numpy.unit_latent(np.full((1, 1), mean), pi[None], shape["kappa"], components)
    rarer = np.clip(trials - y if mean > 0.5 else y, 0, trials)
    log_choose = -np.log1p(trials) - special.betaln(rarer + 1, trials - rarer + 1)
    masses = []
    for lower, upper, a, b in np.stack(np.broadcast_arrays(*latent), -1).reshape(-1, 4):
        points, probabilities = _discretized_beta(a, b)
        p = np.clip(lower + (upper - lower) * points, 0, 1)
        log_mass = log_choose + special.xlogy(rarer, p[:, None]) + special.xlog1py(trials - rarer, -p[:, None])
        masses.append(probabilities @ np.exp(log_mass))
    return np.where((y >= 0) & (y <= trials), masses, 0.0)


def _poisson(y: np.ndarray, mean: float, trials: float, pi: np.ndarray, shape: Shape) -> np.ndarray:
    pmf = scipy.stats.poisson.pmf
    if len(pi) == 1:
        return pmf(y, mean)
    points, probabilities = _discretized_beta(*positive_shapes(np.asarray(shape["kappa"], float), len(pi)))
    return np.array([probabilities @ pmf(y, upper * points[:, None]) for upper in mean / np.where(pi > 0, pi, 1.0)])


def _normal(y: np.ndarray, mean: float, trials: float, pi: np.ndarray, shape: Shape) -> np.ndarray:
    return scipy.stats.norm.pdf(y, mean, np.sqrt(component_variances(shape)[1])[:, None])


def _gamma(y: np.ndarray, mean: float, trials: float, pi: np.ndarray, shape: Shape) -> np.ndarray:
    points, probabilities = _discretized_beta(*positive_shapes(np.asarray(shape["kappa"], float), len(pi)))
    scales = mean / np.where(pi > 0, pi, 1.0)[:, None, None] * np.maximum(points, 1e-300)[:, None] / shape["shape"]
    return probabilities @ scipy.stats.gamma.pdf(y, shape["shape"], scale=scales)


def component_probabilities(family_name: str, y: np.ndarray, mean: float, trials: float, shape: Shape) -> np.ndarray:
    """π_j times component j's mass or density at each `y`: (J, len(y)), for one row with linked mean `mean`."""
    densities = {"binomial": _binomial, "poisson": _poisson, "normal": _normal, "gamma": _gamma}
    density = densities[choose("family", family_name, densities)]
    pi = np.asarray(shape.get("pi", [1.0]), float)
    return pi[:, None] * density(np.asarray(y, float), float(mean), float(trials), pi, shape)
