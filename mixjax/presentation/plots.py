"""Plots, as matplotlib figures. Those with one panel draw on `ax` if it is given."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.special import betaincinv, ndtri

from mixjax.data.columns import level_text
from mixjax.errors import InputError, check_level, choose
from mixjax.model.packing import distinct_rows
from mixjax.model.specification import check_weights, finite_numbers
from mixjax.numerics.polytope import vertices
from mixjax.presentation.canvas import BLUE, GREY, RED, Picture, colour, finished, panel, plain
from mixjax.presentation.sample import MOST_PREDICTIONS, MOST_RESIDUALS, sample_of
from mixjax.results.fit import Fit
from mixjax.results.record import as_rows, is_fixed
from mixjax.runtime.devices import in_float64

if TYPE_CHECKING:
    from mixjax.simulation.study import Study

__all__ = ["bands", "boxplots", "constraint_set", "qq", "residuals", "rootogram", "study", "traces"]

_Kind = Literal["plugin", "averaged"]
_MOST_PATTERNS = 48
_MOST_UNIT_BINS = 60
_MOST_TRACES = 24
_DATA_SETS = 400


def _dots(ax: Axes, x: Any, y: Any, color: str) -> Any:
    fade = float(np.clip(12 / np.sqrt(1 + len(x)), 0.25, 0.8))
    return ax.scatter(x, y, s=14, color=color, alpha=fade, linewidths=0, zorder=3, rasterized=True)


def residuals(fit: Fit, *, kind: _Kind = "plugin", seed: int = 0, ax: Axes | None = None) -> Figure:
    """Quantile residuals against predictions. If the model is right, 95% lie between the dashed lines."""
    sample = sample_of(fit, MOST_RESIDUALS)
    values = sample.fit.residuals(seed, kind=kind)
    ax = panel(ax, f"Predicted {sample.label}", "Quantile residual", sample.note)
    _dots(ax, sample.predicted, values, BLUE)
    for height in ndtri([0.025, 0.5, 0.975]):
        ax.axhline(height, color=GREY, linewidth=0.8, linestyle="--" if height else "-")
    return finished(ax)


def qq(fit: Fit, *, kind: _Kind = "plugin", seed: int = 0, ax: Axes | None = None) -> Figure:
    """Sorted quantile residuals against Normal quantiles, with a pointwise 95% envelope."""
    sample = sample_of(fit, MOST_RESIDUALS)
    values = np.sort(sample.fit.residuals(seed, kind=kind))
    rank = np.arange(1, len(values) + 1)
    low, middle, high = ndtri(betaincinv(rank, rank[::-1], [[0.025], [0.5], [0.975]]))
    ax = panel(ax, "Standard Normal quantile", "Quantile residual", sample.note)
    _dots(ax, middle, values, BLUE).set_alpha(0.8)
    ax.fill_between(middle, low, high, color=GREY, alpha=0.2, linewidth=0)
    ax.plot(middle, middle, color=GREY, linewidth=0.8)
    return finished(ax)


def bands(fit: Fit, x: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The data and their prediction intervals, against the numeric column `x`.

    By default `x` is the formula's one numeric variable or, if more than that moves the mean, the prediction.
    Where rows with the same `x` have different intervals, each row gets a bar in place of one band.
    """
    sample = sample_of(fit, MOST_PREDICTIONS)
    design = sample.fit._record.design
    rows, numeric = design.rows, list(design.frame.select_dtypes("number"))
    if x is None and len(design.variables) == 1 and not np.ptp(rows.offset):
        x = design.variables[0] if design.variables[0] in numeric else None
    at = sample.predicted if x is None else design.frame[choose("numeric column", x, numeric)].to_numpy(float)
    table = sample.fit.predict(level=level).div(rows.trials, axis=0).assign(at=at)
    outside = ((sample.observed < table.lower) | (sample.observed > table.upper)).to_numpy()
    table = table.drop_duplicates().sort_values("at")
    places = table["at"].to_numpy()
    # A line through the means makes sense only if nothing but x moves them.
    curve = len(set(places)) > 10 and (x is None or (design.variables == (x,) and not np.ptp(rows.offset)))

    ax = panel(ax, f"Predicted {sample.label}" if x is None else x, sample.label, sample.note)
    within = _dots(ax, at[~outside], sample.observed[~outside], "#333333")
    beyond = ax.scatter(at[outside], sample.observed[outside], s=18, color=RED, marker="x", zorder=3)
    shade: dict[str, Any] = {"color": "#B5D7EC", "zorder": 1}
    interval = (
        ax.fill_between(places, table.lower, table.upper, **shade)
        if curve and not np.ptp(rows.trials)
        else ax.vlines(places, table.lower, table.upper, linewidth=3, **shade)
    )
    (mean,) = ax.plot(places, table["mean"], "-" if curve else "_", color=BLUE, zorder=4)
    legend = {"Mean": mean, f"{100 * level:g}% prediction interval": interval, "Inside it": within}
    return finished(ax, legend | {f"Outside it ({outside.mean():.1%})": beyond})


def _pattern_limits(fit: Fit, members: list[np.ndarray], level: float) -> np.ndarray:
    """Prediction limits (patterns, 2) for an observation taken at random from each pattern's rows."""
    rows, tail = fit._record.design.rows, check_level(level)
    group = distinct_rows(rows.X, rows.trials, rows.offset)[1]
    if not any(np.ptp(group[each]) for each in members):
        limits = fit.predict(level=level)[["lower", "upper"]].to_numpy() / rows.trials[:, None]
        return limits[[each[0] for each in members]]
    new = fit.sample_predictive(draws=_DATA_SETS) / rows.trials
    return np.array([np.quantile(new[:, each], [tail, 1 - tail], method="inverted_cdf") for each in members])


def boxplots(
    fits: Fit | Mapping[str, Fit],
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """The outcome for each pattern of the columns `by` (the formula's variables), with each fit's limits."""
    named = fits if isinstance(fits, Mapping) else {"Fit": fits}
    samples = {name: sample_of(fit, MOST_PREDICTIONS) for name, fit in named.items()}
    first = next(iter(samples.values()), None)
    if first is None or not all(np.array_equal(first.observed, s.observed) for s in samples.values()):
        raise InputError("boxplots takes one fit, or a dict of fits made on the same rows in the same order.")
    design = first.fit._record.design
    wanted = design.variables if by is None else [by] if isinstance(by, str) else by
    names = [choose("column", name, list(design.frame)) for name in wanted]
    frame = design.frame.reset_index(drop=True)
    group = frame.groupby(names or np.zeros(len(frame)), observed=True).ngroup().to_numpy()
    if group.max() >= _MOST_PATTERNS:
        raise InputError(
            f"There are {group.max() + 1:,} patterns of {', '.join(names)}, and at most {_MOST_PATTERNS} "
            "fit in a plot. Name columns with few values in `by`, or use bands."
        )
    members = [np.flatnonzero(group == number) for number in range(group.max() + 1)]
    cells = [[level_text(frame[name][each[0]]) for name in names] for each in members]
    joint = "" if all(len(cell) == 1 for row in cells for cell in row) else ", "
    labels, places = [plain(joint.join(row)) for row in cells], np.arange(len(members))

    ax = panel(ax, ", ".join(names), first.label, first.note)
    ax.boxplot(
        [first.observed[each] for each in members],
        positions=places,
        medianprops={"color": "black"},
        flierprops={"markersize": 3, "markeredgecolor": GREY},
    )
    ax.set_xticks(places, labels, rotation=90 * (len("".join(labels)) > 45))
    legend, edges = {}, np.arange(len(members) + 1) - 0.5
    for number, (name, style) in enumerate(zip(samples, cycle(["--", "-.", ":"]))):
        for limit in _pattern_limits(samples[name].fit, members, level).T:
            line = ax.stairs(limit, edges, baseline=None, color=colour(number), linestyle=style, linewidth=1.4)
            legend[f"{name}: {100 * level:g}% prediction limits"] = line
    return finished(ax, legend)


def rootogram(fit: Fit, *, seed: int = 0, ax: Axes | None = None) -> Figure:
    """Observed frequencies hung from expected ones, on a square-root scale."""
    sample = sample_of(fit, MOST_PREDICTIONS)
    record, new = sample.fit._record, sample.fit.sample_predictive(draws=_DATA_SETS, seed=seed)
    y = record.design.rows.y
    # The range is the model's, so that one wild observation cannot squeeze the rest into a single bin.
    low, high = np.quantile(new, [0.002, 0.995], method="inverted_cdf")
    count = int(3 * len(y) ** (1 / 3))
    if record.model.family.outcome.discrete:
        width = 1 if high - low < _MOST_UNIT_BINS else np.ceil((high - low) / count)
        edges = np.arange(low, high + width + 1, width) - 0.5
    else:
        edges = np.linspace(low, high, count + 1)
    observed, expected = (np.histogram(np.clip(values, low, high), edges)[0] for values in (y, new))
    observed, expected = np.sqrt(observed), np.sqrt(expected / _DATA_SETS)
    centres = (edges[:-1] + edges[1:]) / 2

    ax = panel(ax, f"{record.design.outcome} (the end bars take in the tails)", "√frequency", sample.note)
    ax.use_sticky_edges = False
    bars = ax.bar(centres, observed, 0.9 * np.diff(edges), expected - observed, color="#B5D7EC")
    (curve,) = ax.plot(centres, expected, ".-", color=RED)
    ax.axhline(0, color=GREY, linewidth=0.8)
    return finished(ax, {"Expected": curve, "Observed": bars})


def traces(fit: Fit) -> Figure:
    """Each free parameter's draws, a colour a chain. Of very many parameters, those with the worst R-hat."""
    if not fit.draws:
        raise InputError("Traces need posterior draws. Fit with method='nuts'.")
    record = fit._record
    draws, r_hat = as_rows(record.model, fit.draws), fit.summary().r_hat.to_numpy()
    free = np.flatnonzero(~is_fixed(record.model, record.coefficients, record.fixed))
    shown = np.sort(free[np.argsort(-r_hat[free])[:_MOST_TRACES]])
    steps, lines = np.arange(0, draws.shape[1], -(-draws.shape[1] // 1000)), -(-len(shown) // 3)
    figure = Picture(10, 0.4 + 1.6 * lines)
    for place, index in enumerate(shown, 1):
        ax = panel(figure.add_subplot(lines, min(3, len(shown)), place), "", "", f"R-hat {r_hat[index]:.3f}")
        ax.set_title(plain(record.labels[index]), loc="left", fontsize="medium")
        for number, chain in enumerate(draws[:, steps, index]):
            ax.plot(steps + 1, chain, color=colour(number), linewidth=0.4, alpha=0.7, rasterized=True)
    some = f" (the {len(shown)} of {len(free)} parameters with the highest R-hat)" * (len(shown) < len(free))
    figure.supxlabel(f"Draw{some}", fontsize="medium")
    return figure


@in_float64
def _corners(mean: float, pi: np.ndarray, space: Any) -> np.ndarray:
    """The outline (corners, J) of the constraint set, or of a patch of it where it has no bounds."""
    matrix, mask = map(np.asarray, vertices(mean, pi, space))
    if mean < 0 and space != "real" or mean > 1 and space == "probability":
        raise InputError(f"The mean {mean:g} lies outside the {space} space.")
    points = matrix[:, mask].T
    if space == "real":
        points = mean + np.vstack([points, -points])
    centred = points - points.mean(0)
    across, up = np.linalg.svd(centred)[2][:2] @ centred.T
    return points[np.argsort(np.arctan2(up, across))]


def constraint_set(
    mean: float,
    pi: Sequence[float],
    space: Literal["probability", "positive", "real"] = "probability",
    *,
    ax: Axes | None = None,
) -> Figure:
    """The component means μ with μ·π = `mean`, for J = 2 or 3. For J = 3, `ax` needs projection="3d"."""
    if np.size(pi) not in (2, 3):
        raise InputError(f"pi must be 2 or 3 positive weights that sum to 1, not {pi!r}.")
    weights = check_weights(pi, np.size(pi))
    points, solid = _corners(float(finite_numbers("mean", mean, ())), weights, space), len(weights) == 3
    axes: Any = Picture(4.8, 4.4).add_subplot(projection="3d" if solid else None) if ax is None else ax
    if solid != (axes.name == "3d"):
        raise InputError("Three components need axes made with projection='3d', and two need ordinary axes.")
    outline, style = np.vstack([points, points[:1]]).T, "--" if space == "real" else "o-"
    axes.plot(*outline, style, color=BLUE, clip_on=False, in_layout=False)
    axes.locator_params(nbins=2 if solid else 4)
    limits = (0, 1) if space == "probability" else (points.min(), points.max() or 1)
    for name, subscript in zip("xyz"[: len(weights)], "₁₂₃", strict=False):
        axes.set(**{f"{name}label": f"μ{subscript}", f"{name}lim": limits})
    if solid:
        axes.add_collection3d(Poly3DCollection([points], facecolor=BLUE, alpha=0.3))
        axes.view_init(22, 30)
        axes.locator_params("x", prune="upper")  # its last label would touch the next axis's
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
    else:
        axes.set_aspect("equal")
    axes.set_title(f"θ = {mean:.3g}, π = ({', '.join(f'{w:.3g}' for w in weights)})", fontsize="medium")
    return finished(axes)


def study(study: "Study") -> Figure:
    """Each measure of a simulation study, ± 2 Monte Carlo errors, a line for each parameter and scenario."""
    table = study.summary()
    codes = pd.factorize(table.index)[0]
    table, codes = table.iloc[np.argsort(codes, kind="stable")], np.sort(codes)
    labels = [
        ", ".join([str(name), *(f"{key} = {row[key]}" for key in study.grid)])
        for name, row in table.astype(object).iterrows()
    ]
    measures = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage", "width": "Interval width"}
    measures |= {"rejection": "Rejection rate", "converged": "Converged"}
    ideals, places = {"bias": 0, "coverage": study.level, "converged": 1}, np.arange(len(table))
    figure = Picture(11 + 0.08 * max(map(len, labels)), 1.4 + 0.25 * len(table))
    for ax, (name, title) in zip(figure.subplots(1, len(measures), sharey=True), measures.items(), strict=True):
        panel(ax, title, "").grid(axis="y", alpha=0.3)
        value, error = table[name].to_numpy(float), 2 * table[f"{name}_mcse"].to_numpy(float)
        colours = [colour(code) for code in codes]
        ax.scatter(value, places, s=18, color=colours)
        ax.hlines(places, value - error, value + error, colours)
        if name in ideals:
            ax.axvline(ideals[name], color=GREY, linewidth=0.8, linestyle="--")
    figure.axes[0].set_yticks(places, [plain(label) for label in labels])
    figure.axes[0].set_ylim(len(table) - 0.5, -0.5)
    return figure
