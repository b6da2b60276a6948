"""The paper's formulas as they are written, in exact fractions and 60-digit arithmetic, with no tuned rule.

Each tuned kernel is tested against these. They also simulate data, so that no fit is checked on its own draws.
"""

import itertools
from fractions import Fraction

import mpmath as mp
import numpy as np
import pandas as pd
from scipy.special import expit

mp.mp.dps = 60


def exact(x):
    return x if isinstance(x, Fraction) else Fraction(str(float(x)))


def real(x):
    return mp.mpf(exact(x).numerator) / exact(x).denominator


def vertices(theta, pi):
    """Algorithm 1."""
    found = set()
    for j in (j for j in range(len(pi)) if pi[j] > 0):
        for corner in itertools.product((0, 1), repeat=len(pi) - 1):
            free = (theta - sum(c * p for c, p in zip(corner, [*pi[:j], *pi[j + 1 :]], strict=True))) / pi[j]
            if 0 <= free <= 1:
                found.add((*corner[:j], free, *corner[j:]))
    return sorted(found)


def matched_betas(theta, pi, kappa):
    """(lower, upper, a, b) for each component."""
    points = vertices(theta, pi)
    k = len(points)
    for row in zip(*points, strict=True):
        low, high, mean = min(row), max(row), sum(row) / Fraction(k)
        if low == high:
            yield low, high, 1, 1
            continue
        precision = k * (1 + k * kappa) / (sum(v * v for v in row) - k * mean**2)
        a = (mean - low) ** 2 * precision * (high - mean) / (high - low) - (mean - low) / (high - low)
        yield low, high, a, a * (high - mean) / (mean - low)


def binomial(y, m, theta, pi, kappa):
    """p(y), by expanding μ and 1 - μ in ψ and 1 - ψ."""
    pi, total = [exact(p) for p in pi], 0
    for weight, parts in zip(pi, matched_betas(exact(theta), pi, exact(kappa)), strict=True):
        low, high, a, b = (real(Fraction(x)) for x in parts)
        successes = [mp.binomial(y, i) * high**i * low ** (y - i) for i in range(y + 1)]
        failures = [mp.binomial(m - y, i) * (1 - high) ** i * (1 - low) ** (m - y - i) for i in range(m - y + 1)]
        terms = np.convolve(np.array(successes, object), np.array(failures, object))
        total += real(weight) * sum(c * mp.beta(a + k, b + m - k) for k, c in enumerate(terms)) / mp.beta(a, b)
    return mp.binomial(m, y) * total


def poisson(y, rate, pi, kappa):
    """p(y), by the confluent hypergeometric function."""
    rate, kappa, count = real(rate), real(kappa), len(pi)
    front = rate**y * mp.rf(kappa, y) / mp.rf(count * kappa, y) / mp.factorial(y)

    def kummer(z):
        """1F1(y + κ; y + Jκ; -z), transformed so that its terms are all positive."""
        return mp.exp(-z) * mp.hyp1f1((count - 1) * kappa, y + count * kappa, z, maxterms=10**6)

    return front * sum(real(p) ** (1 - y) * kummer(rate / real(p)) for p in pi if p)


def gamma_log_and_slopes(y, pi, kappa, shape):
    """At θ = 1: log p(y), and its derivatives in the logs of θ, κ and ν, by quadrature over log((1 - ψ)/ψ).

    The integrand has one mode, and a fine grid finds where it is negligible.
    """
    with mp.workdps(25):
        a, b, nu = mp.mpf(kappa), (len(pi) - 1) * mp.mpf(kappa), mp.mpf(shape)
        sums, line = mp.zeros(1, 4), np.sinh(np.linspace(-10.5, 4.2, 60_001))
        for weight in pi:
            z = nu * y * weight
            front = nu * mp.log(z) - mp.log(y) - mp.loggamma(nu) - mp.log(mp.beta(a, b)) - z
            rough = float(b) * line + float(nu - a - b) * np.logaddexp(0, line) - float(z) * np.exp(line)
            kept = np.flatnonzero(rough > rough.max() - 45)
            cuts = line[np.linspace(kept[0], kept[-1], 70).astype(int)]
            for low, high in itertools.pairwise(cuts):
                for node, share in zip(*np.polynomial.legendre.leggauss(12), strict=True):
                    x = mp.mpf(low) + (high - low) * (node + 1) / 2
                    s, log_psi = mp.exp(x), -mp.log1p(mp.exp(x))
                    mass = weight * share * (high - low) / 2 * mp.exp(front + b * x - (nu - a - b) * log_psi - z * s)
                    rate = z * (1 + s)
                    sums += mass * mp.matrix(
                        [[1, rate - nu, a * log_psi + b * (x + log_psi), nu * mp.log(rate) - rate]]
                    )
        constants = (a + b) * mp.digamma(a + b) - a * mp.digamma(a) - b * mp.digamma(b), nu * (1 - mp.digamma(nu))
        slopes = sums[1] / sums[0], sums[2] / sums[0] + constants[0], sums[3] / sums[0] + constants[1]
        return [float(x) for x in (mp.log(sums[0]), *slopes)]


def log_and_slopes(density, mean, kappa):
    """log p, and its derivatives in the mean and in κ by differences that are exact at this precision."""
    mean, kappa, h = exact(mean), exact(kappa), Fraction(1, 10**20)
    value = mp.log(density(mean, kappa))
    slopes = [(mp.log(density(*point)) - value) / real(h) for point in ((mean + h, kappa), (mean, kappa + h))]
    return [float(x) for x in (value, *slopes)]


def binomial_data(seed, n=240, m=20, beta=(-0.3, 0.9), pi=(0.3, 0.7), kappa=1.5):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=n), []
    for theta in expit(beta[0] + beta[1] * x):
        low, high, a, b = list(matched_betas(theta, pi, kappa))[rng.choice(len(pi), p=pi)]
        y.append(rng.binomial(m, low + (high - low) * rng.beta(a, b)))
    return pd.DataFrame({"y": y, "m": m, "x": x})


def poisson_data(seed, n=240, beta=(1.5, 0.5), pi=(0.25, 0.75), kappa=3.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    share = rng.beta(kappa, kappa * (len(pi) - 1), n) / rng.choice(pi, n, p=pi)
    return pd.DataFrame({"y": rng.poisson(share * np.exp(beta[0] + beta[1] * x)), "x": x})


def normal_data(seed, n=240, beta=(10.0, 2.0), pi=(0.15, 0.85), kappa=4.0, sigma=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    effect = kappa * rng.normal(size=n) * np.where(rng.random(n) < pi[0], 1, -pi[0] / pi[1])
    return pd.DataFrame({"y": beta[0] + beta[1] * x + effect + sigma * rng.normal(size=n), "x": x})
