"""Remake every table and figure of Raim, Neerchal and Morel (arXiv:1612.03302).

python -m experiments.accuracy.paper HIROSHIMA.csv [--fits FOLDER]
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import dirichlet

import mixjax
from experiments.arizona import FORMULA, stays
from experiments.pages import HIROSHIMA, LONG_WALK, publish, publish_figure
from mixjax import plots

HIROSHIMA_DIC = {"binomial": 3625.34, "clumped-binomial": 3148.05, "beta-binomial": 2984.49}
HIROSHIMA_DIC |= {"J2": 2876.64, "J3": 2878.01, "J4": 2875.93}
ARIZONA_DIC = {"poisson": 2392.62, "negative-binomial": 2125.11, "J2": 2095.07, "J3": 2096.85, "J4": 2065.76}
ARIZONA_DIC |= {
    "J5": 2061.04,
    "J6": 2062.23,
    "J7": 2059.73,
    "J8": 2059.39,
    **{f"J{j}": np.nan for j in range(9, 13)},
}
# The paper's mean, SD, 2.5% and 97.5% points, for each row of a summary in turn.
ESTIMATES = {
    "binomial": "-3.0241 .0241 -3.0695 -2.9723  .9494 .0244 .9014 .9938  -.1611 .008 -.1762 -.1459",
    "beta-binomial": """-2.9437 .0461 -3.0368 -2.8589  .8165 .0395 .7346 .895  -.1416 .0139 -.1681 -.1146
        .1666 .0079 .1515 .1823""",
    "clumped-binomial": """-2.9761 .036 -3.0449 -2.9051  .8859 .0298 .8296 .943  -.1817 .0121 -.2052 -.1578
        .1526 .0081 .1366 .1678""",
    "J2": """-3.003 .044 -3.0857 -2.911  .9989 .0426 .9155 1.088  -.1771 .0167 -.2114 -.145
        .3336 .0178 .3004 .3687  .6664 .0178 .6313 .6996  1.62 .2489 1.2154 2.1959""",
    "poisson": """1.4947 .0541 1.3885 1.6012  .8447 .0369 .7713 .9161  -.0292 .037 -.1024 .0429
        .2813 .0469 .1896 .3749  .0366 .0388 -.0402 .1092""",
    "negative-binomial": """1.4972 .0861 1.3323 1.6698  .8492 .0593 .7333 .9634  -.0422 .0626 -.1651 .0781
        .2889 .075 .1391 .4366  .0335 .0649 -.096 .1628  .1938 .0229 .1519 .2416""",
    "J8": """1.5246 .0759 1.3751 1.6759  .9451 .0507 .8452 1.047  -.0974 .0526 -.2013 .0035
        .2578 .0627 .139 .3858  .0849 .0548 -.0266 .1891  .0393 .0055 .028 .0495  .0631 .0113 .0458 .0931
        .1145 .0158 .0775 .1376  .1364 .0085 .1181 .1512  .1472 .0069 .1338 .1609  .1562 .0071 .1431 .1707
        .1654 .0081 .1515 .1828  .1779 .0103 .1601 .2008  17.0029 3.5466 11.0783 24.694""",
}


def fit_all(
    study: str, names: Any, glm: str, folder: Path | None, *arguments: Any, **options: Any
) -> dict[str, mixjax.Fit]:
    """Each model with default settings. A fit that is already in `folder` is not made again."""
    fits: dict[str, Any] = {}
    for name in names:
        path = folder and folder / f"{study}-{name}.mixjax"
        if path and path.exists():
            fits[name] = mixjax.load(path)
            continue
        family, components = (glm, int(name[1:])) if name.startswith("J") else (name, 1)
        start = time.perf_counter()
        fits[name] = mixjax.fit(*arguments, family=family, components=components, progress=False, **options)  # type: ignore[misc]
        print(
            f"{study} {name}: {time.perf_counter() - start:.0f} s",
            *fits[name].warnings,
            sep="\n  ",
            flush=True,
        )
        if path:
            fits[name].save(path)
    return fits


def dic_table(study: str, fits: dict[str, mixjax.Fit], dics: dict[str, float]) -> None:
    rows = []
    for name, fit in fits.items():
        table, published = fit.summary(), not np.isnan(dics[name])
        rows.append(
            {"model": name, "paper's DIC": dics[name] if published else "", "our DIC": f"{fit.dic:.2f}"}
            | {"difference": f"{fit.dic - dics[name]:+.2f}" if published else ""}
            | {"R-hat": f"{table.r_hat.max():.3f}", "least bulk ESS": f"{table.ess_bulk.min():,.0f}"}
            | {"draws": f"4 × {fit.draws['beta'].shape[1]:,}"}
        )
    publish(f"{study}-dic", rows)


def tables(study: str, fits: dict[str, mixjax.Fit], dics: dict[str, float], shown: list[str]) -> None:
    dic_table(study, fits, dics)
    spell = "{:.4f} ({:.4f}) [{:.3f}, {:.3f}]".format
    rows = [
        {"model": name, "parameter": f"`{label}`", "paper": spell(*theirs), "mixjax": spell(*ours.iloc[:4])}
        for name in shown
        for (label, ours), theirs in zip(
            fits[name].summary().iterrows(),
            np.array(ESTIMATES[name].split(), float).reshape(-1, 4),
            strict=True,
        )
    ]
    publish(f"{study}-estimates", rows)


def fit_figures(study: str, fits: dict[str, mixjax.Fit], bands: bool) -> None:
    figure = Figure((13, 3.8 * (2 + bands)), layout="constrained")
    for (name, fit), axes in zip(fits.items(), figure.subplots(2 + bands, 3).T, strict=True):
        plots.residuals(fit, kind="averaged", ax=axes[0])
        plots.qq(fit, kind="averaged", ax=axes[1])
        if bands:
            plots.bands(fit, "x", ax=axes[2])
        axes[0].set_title(name)
    publish_figure(f"{study}-fit", figure)
    publish_figure(f"{study}-traces", plots.traces(list(fits.values())[-1]))


def geometry_figures() -> None:
    figure = Figure((15, 4.6), layout="constrained")
    sets: Any = [
        (0.65, [0.5, 0.3, 0.2], "probability"),
        (2, [0.5, 0.25, 0.25], "positive"),
        (0, [0.5, 0.3, 0.2], "real"),
    ]
    for position, arguments in enumerate([*sets, (0.5, [0.55, 0.45])], 1):
        plots.constraint_set(
            *arguments, ax=figure.add_subplot(1, 4, position, projection="3d" if position < 4 else None)
        )
    publish_figure("constraint-sets", figure)
    figure = Figure((9, 3.6), layout="constrained")
    a, b = (x.ravel() for x in np.meshgrid(*[np.arange(0.01, 1, 0.01)] * 2))
    a, b = a[a + b < 0.995], b[a + b < 0.995]
    for ax, kappa in zip(figure.subplots(1, 2), (0.9, 2.0), strict=True):
        figure.colorbar(ax.tricontourf(a, b, dirichlet([kappa] * 3).pdf([a, b, 1 - a - b]), 12), label="density")
        ax.set(xlabel="λ₁", ylabel="λ₂", title=f"Dirichlet, κ = {kappa}")
    publish_figure("dirichlet", figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hiroshima", help="a table with the columns t, m and x")
    parser.add_argument("--fits", type=Path, help="a folder in which to keep the fits, so that a run can resume")
    args = parser.parse_args()
    if args.fits:
        args.fits.mkdir(parents=True, exist_ok=True)
    hiroshima = fit_all("hiroshima", HIROSHIMA_DIC, "binomial", args.fits, HIROSHIMA, args.hiroshima, trials="m")
    tables("hiroshima", hiroshima, HIROSHIMA_DIC, ["binomial", "beta-binomial", "clumped-binomial", "J2"])
    # A sampler that shares neither gradients nor smoothing with NUTS checks any DIC that is far from the paper's.
    far = [name for name, fit in hiroshima.items() if abs(fit.dic - HIROSHIMA_DIC[name]) > 3]
    walks = fit_all(
        "walk", far, "binomial", args.fits, HIROSHIMA, args.hiroshima, trials="m", method="rwmh", draws=LONG_WALK
    )
    dic_table("walk", walks, HIROSHIMA_DIC)
    arizona = fit_all("arizona", ARIZONA_DIC, "poisson", args.fits, FORMULA, stays())
    tables("arizona", arizona, ARIZONA_DIC, ["poisson", "negative-binomial", "J8"])
    geometry_figures()
    fit_figures("hiroshima", {name: hiroshima[name] for name in ("binomial", "beta-binomial", "J2")}, bands=True)
    fit_figures("arizona", {name: arizona[name] for name in ("poisson", "negative-binomial", "J8")}, bands=False)
    publish_figure(
        "arizona-boxplots",
        plots.boxplots({"Poisson": arizona["poisson"], "Mixture Link, J = 8": arizona["J8"]}),
    )


if __name__ == "__main__":
    main()
