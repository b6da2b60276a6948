"""Coverage of a series' 95% prediction limits, one step and many steps ahead.

python -m experiments.coverage.forecasts
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import mixjax
from experiments.pages import publish

SEED = 271_828
REPLICATES = 120
HORIZONS = (1, 5, 30)
# Each fit's limits are scored on this many futures, drawn given the true effect at the last time.
FUTURES = 4000


class Setting(NamedTuple):
    family: str
    times: int
    rho: float
    sd: float
    mean: float


SETTINGS = [
    Setting("poisson", 200, 0.7, 0.3, 100),
    Setting("poisson", 60, 0.7, 0.3, 100),
    Setting("poisson", 300, 0.95, 0.4, 30),
    Setting("poisson", 200, -0.5, 0.3, 50),
    Setting("negative-binomial", 300, 0.9, 0.4, 50),
    Setting("normal", 200, 0.8, 1.0, 0),
]


def _outcomes(setting: Setting, effects: np.ndarray, generator: np.random.Generator) -> Any:
    if setting.family == "normal":
        return effects + generator.normal(0, 0.5, effects.shape)
    noise = generator.gamma(10, 0.1, effects.shape) if setting.family == "negative-binomial" else 1.0
    return generator.poisson(setting.mean * np.exp(effects) * noise)


def replicate(setting: Setting, generator: np.random.Generator) -> np.ndarray:
    """For each horizon, the share of futures within the limits, and their width over that of the true ones."""
    noise = setting.sd * generator.normal(size=setting.times)
    noise[1:] *= (1 - setting.rho**2) ** 0.5
    effects = lfilter([1], [1, -setting.rho], noise)
    data = {"t": np.arange(setting.times), "y": _outcomes(setting, effects, generator)}
    components = None if setting.family == "negative-binomial" else 1
    fit = mixjax.fit("y ~ ar1(t)", data, setting.family, components=components, method="mle", progress=False)
    limits = fit.predict(pd.DataFrame({"t": setting.times - 1 + np.array(HORIZONS)}))
    lower, upper, decay = limits.lower.to_numpy(), limits.upper.to_numpy(), setting.rho ** np.array(HORIZONS)
    later = decay * effects[-1] + setting.sd * (1 - decay**2) ** 0.5 * generator.normal(size=(FUTURES, len(HORIZONS)))
    futures = _outcomes(setting, later, generator)
    ideal = np.ptp(np.quantile(futures, [0.025, 0.975], 0), axis=0)
    return np.array([((futures >= lower) & (futures <= upper)).mean(0), (upper - lower) / ideal])


def main() -> None:
    warnings.simplefilter("ignore")
    table = []
    for number, setting in enumerate(SETTINGS):
        found = np.array([replicate(setting, np.random.default_rng([SEED, number, k])) for k in range(REPLICATES)])
        covered, errors = 100 * found[:, 0].mean(0), 100 * found[:, 0].std(0) / REPLICATES**0.5
        row: dict[str, Any] = {"family": setting.family, "times": setting.times, "ρ": setting.rho}
        row |= {f"{h} ahead": f"{x:.1f} ± {e:.1f}" for h, x, e in zip(HORIZONS, covered, errors, strict=True)}
        table.append(row | {"width": ", ".join(f"{x:.2f}" for x in np.median(found[:, 1], 0))})
    publish("forecasts", table, f"{REPLICATES} fits in each row, by maximum likelihood.")


if __name__ == "__main__":
    main()
