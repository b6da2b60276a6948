"""What the benchmark measures mixjax against."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import mixjax
from mixjax.model.rows import Rows
from mixjax.runtime.arviz_adapter import diagnostics
from mixjax.runtime.devices import side_by_side, workers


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


def glmmtmb(
    work: str, data: pd.DataFrame, formula: str, family: str, zero: str = "~ 0", dispersion: str = "~ 1"
) -> list[float]:
    """What glmmtmb.R prints for this work."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("glmmtmb.R"), work, path, formula, family, zero, dispersion]
        return [float(x) for x in subprocess.run(command, capture_output=True, check=True).stdout.split()]  # type: ignore[arg-type]


def numpyro_grouped_ess_rate(X: np.ndarray, group: np.ndarray, y: np.ndarray) -> float:
    """The least bulk ESS a second, once compiled, of the model in docs/numpyro.md with mixjax's priors."""

    def model() -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 1000**0.5).expand([X.shape[1]]))
        spread = numpyro.sample("spread", dist.Exponential(1.0))
        effect = numpyro.sample("effect", dist.Normal().expand([int(group.max()) + 1]))
        small = numpyro.sample("small", dist.Uniform(0.0, 0.5))
        kappa = numpyro.sample("kappa", dist.Gamma(1, 0.5))
        rate = jax.numpy.exp(X @ beta + spread * effect[group])
        numpyro.sample("y", mixjax.MixLinkPoisson(rate, jax.numpy.stack([small, 1 - small]), kappa), obs=y)

    def chain(key: Any) -> Any:
        run = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
        run.run(key)
        draws = run.get_samples()
        return jax.numpy.column_stack([draws[name] for name in ("beta", "spread", "small", "kappa")])

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    start = time.perf_counter()
    # Like mixjax, it gets a chain on each core.
    draws = side_by_side(lambda seed, _: np.asarray(compiled(jax.random.key(seed))), range(workers()))
    return diagnostics(np.stack(draws))[:, 0].min() / (time.perf_counter() - start)
