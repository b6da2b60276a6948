"""What the benchmark measures mixjax against."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import integrate, special

import mixjax
from mixjax.data.design import Rows
from mixjax.runtime.arviz_adapter import diagnostics


def r_seconds(work: str, rows: Rows, beta: Any, pi: Any, kappa: float) -> float:
    """The time that the R package mixlink takes, or NaN where it is not installed."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mixlink)"], capture_output=True).returncode
    ):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        path, header = Path(folder) / "rows.csv", ",".join(["y", "m", *(f"x{i}" for i in range(len(beta)))])
        np.savetxt(path, np.c_[rows.y, rows.trials, rows.X], delimiter=",", header=header, comments="")
        values = [",".join(map(str, np.ravel(x))) for x in (beta, pi, kappa)]
        script = Path(__file__).with_name("rival.R")
        return float(subprocess.run(["Rscript", script, work, path, *values], capture_output=True, check=True).stdout)


def quad_log_likelihood(rows: Rows, binomial: bool, beta: Any, pi: Any, kappa: float) -> tuple[float, float]:
    """The same likelihood by adaptive quadrature, from the paper's formulas; and the seconds that it took."""
    theta = (special.expit if binomial else np.exp)(rows.X @ beta)
    matrices, masks = map(np.asarray, mixjax.vertices(theta, pi, "probability" if binomial else "positive"))

    def integrand(w: float, y: float, m: float, low: float, high: float, a: float, b: float) -> float:
        mu = low + (high - low) * w
        kernel = special.xlogy(y, mu) + (special.xlog1py(m - y, -mu) if binomial else -mu)
        constant = np.log(special.binom(m, y)) if binomial else -special.gammaln(y + 1)
        return np.exp(kernel + constant + (a - 1) * np.log(w) + (b - 1) * np.log1p(-w) - special.betaln(a, b))

    start, total = time.perf_counter(), 0.0
    for y, m, matrix, mask in zip(rows.y, rows.trials, matrices, masks, strict=True):
        probability = 0.0
        for weight, v in zip(pi, matrix[:, mask], strict=True):
            z = (v - v.min()) / np.ptp(v)
            size = z.mean() * (1 - z.mean()) * (1 + len(v) * kappa) / z.var() - 1
            shapes = (y, m, v.min(), v.max(), size * z.mean(), size * (1 - z.mean()))
            probability += weight * integrate.quad(integrand, 0, 1, shapes)[0]
        total += np.log(probability)
    return total, time.perf_counter() - start


def numpyro_log_likelihood(rows: Rows, binomial: bool, z: Any) -> Any:
    """NumPyro's own Beta-Binomial or negative Binomial regression, at z = (β, log concentration)."""
    eta, size = rows.X @ z[:-1], jax.numpy.exp(z[-1])
    if binomial:
        return (
            dist.BetaBinomial(size * jax.nn.sigmoid(eta), size * jax.nn.sigmoid(-eta), rows.trials)
            .log_prob(rows.y)
            .sum()
        )
    return dist.NegativeBinomial2(jax.numpy.exp(eta), size).log_prob(rows.y).sum()


def numpyro_ess_rate(rows: Rows, binomial: bool) -> float:
    """The least bulk ESS a second of that regression, on a first call with NumPyro's defaults."""
    start = time.perf_counter()
    kernel = NUTS(potential_fn=lambda z: z @ z / 2000 - numpyro_log_likelihood(rows, binomial, z))
    run = MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
    run.run(jax.random.key(0), init_params=jax.numpy.zeros(rows.X.shape[1] + 1))
    draws = np.asarray(run.get_samples())
    return diagnostics(draws[None])[:, 0].min() / (time.perf_counter() - start)
