import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mixjax
from mixjax import plots
from mixjax.plots.observations import sample_of

N, MONEY = 60, r"$\cost$"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x, m = np.linspace(-1, 1, N), rng.integers(5, 30, N)
    columns = {"x": x, "m": m, "s": rng.binomial(m, stats.logistic.cdf(x)), "y": 2 * x + rng.normal(size=N)}
    return pd.DataFrame(columns | {"g": np.tile([MONEY, "_b", "c"], N // 3), "w": np.arange(N) % 4})


def normal(formula, data, **options):
    return mixjax.fit(formula, data, "normal", **{"components": 1, "method": "mle"} | options)


@pytest.fixture(scope="module")
def line(data):
    return normal("y ~ x", data)


@pytest.fixture(scope="module")
def binomial(data):
    return mixjax.fit("s ~ x", data, trials="m", components=1, method="mle")


def points(figure, number=0):
    return np.asarray(figure.axes[0].collections[number].get_offsets())


def test_residuals_are_the_fits_own_against_proportions(binomial, data):
    x, y = points(plots.residuals(binomial, seed=3)).T
    a, b = binomial.summary().estimate
    np.testing.assert_allclose(x, stats.logistic.cdf(a + b * data.x))
    np.testing.assert_allclose(y, binomial.residuals(seed=3))


def test_qq_draws_on_the_given_axes(line):
    figure = Figure()
    assert plots.qq(line, ax=figure.subfigures(1, 2)[0].add_subplot()) is figure
    x, y = points(figure).T
    np.testing.assert_allclose(y, np.sort(line.residuals()))
    assert x[0] == pytest.approx(stats.norm.ppf(1 - 0.5 ** (1 / N)))


def test_a_notebook_gets_a_picture(line):
    assert plots.qq(line)._repr_png_().startswith(b"\x89PNG")


def test_a_band_follows_the_predictions_and_marks_what_lies_outside(line, data):
    figure, table = plots.bands(line, level=0.8), line.predict(level=0.8)
    outside = (data.y < table.lower) | (data.y > table.upper)
    np.testing.assert_allclose(points(figure, 1), data[["x", "y"]][outside])
    (band,) = figure.axes[0].collections[2].get_paths()
    np.testing.assert_allclose(np.unique(band.vertices[:, 1]), np.unique(table[["lower", "upper"]]))


def test_with_varying_trials_each_row_has_its_own_interval(binomial, data):
    bars = np.array(plots.bands(binomial).axes[0].collections[2].get_segments())
    np.testing.assert_allclose(bars[:, 0, 0], data.x)
    np.testing.assert_allclose(bars[:, :, 1], binomial.predict()[["lower", "upper"]].div(data.m, axis=0))


def test_weights_count_as_repeated_rows(data):
    weighted = normal("y ~ x", data, weights="w")
    np.testing.assert_array_equal(sample_of(weighted, 1000).observed, np.repeat(data.y, data.w))
    bars = plots.rootogram(weighted).axes[0].patches
    assert sum(bar.get_height() ** 2 for bar in bars) == pytest.approx(data.w.sum())


def test_many_observations_are_sampled_and_the_plot_says_so(data):
    figure = plots.residuals(normal("y ~ x", data, weights=np.full(N, 10**9)))
    assert len(points(figure)) == 5000
    assert figure.axes[0].get_title("right") == "a random 5,000 of 60,000,000,000 observations"


def test_the_rootogram_hangs_observed_from_expected(binomial, data):
    ax = plots.rootogram(binomial).axes[0]
    values, expected = ax.lines[0].get_data()
    exact = stats.binom.pmf(values[:, None], data.m, binomial.predict()["mean"] / data.m).sum(1)
    np.testing.assert_allclose(expected[:-1] ** 2, exact[:-1], atol=0.4)
    np.testing.assert_allclose([bar.get_y() + bar.get_height() for bar in ax.patches], expected)
    counts = np.bincount(data.s, minlength=len(values))[: len(values) - 1]
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.patches[:-1]], counts)


def test_boxplots_show_limits_and_keep_names_as_text(data):
    fit = normal("y ~ g", data)
    figure = plots.boxplots({"_$a^$": fit})
    ax, table = figure.axes[0], fit.predict().iloc[:3]
    np.testing.assert_allclose([step.get_data().values for step in ax.patches], [table.lower, table.upper])
    assert [text.get_text() for text in ax.get_xticklabels()] == [r"\$\cost\$", "_b", "c"]
    assert ax.get_legend().get_texts()[0].get_text() == r"_\$a^\$: 95% prediction limits"
    figure.savefig(io.BytesIO())


def test_limits_of_a_mixed_pattern_pool_its_rows(line, data):
    lower, upper = (step.get_data().values[0] for step in plots.boxplots(line, []).axes[0].patches)
    table, sigma = line.predict(), line.summary().estimate["sigma"]
    shares = stats.norm.cdf([[lower], [upper]], table["mean"], sigma).mean(1)
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=0.008)


@pytest.mark.slow
def test_traces_leave_out_what_is_fixed(data):
    fit = normal("y ~ x", data, method="rwmh", chains=2, draws=1000, fixed={"Intercept": 0})
    axes = plots.traces(fit).axes
    assert [ax.get_title("left") for ax in axes] == ["x", "sigma"]
    np.testing.assert_array_equal([chain.get_ydata() for chain in axes[0].lines], fit.draws["beta"][..., 1])


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=240), "g": ["a", "b", "b"] * 80, "site": np.arange(240) // 30})
    mean = np.exp(1.5 + 0.4 * frame.x + 0.6 * np.sin(2 * frame.site)) * rng.gamma(4, 0.25, 240)
    return frame.assign(y=rng.poisson(mean) * (rng.random(240) > 0.25))


@pytest.fixture(scope="module")
def grouped(counts):
    return mixjax.fit("y ~ x + (1 | site)", counts, "negative-binomial", method="mle", hurdle="~ 1")


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_coefficients_of_several_fits_line_up_by_name(line, data):
    wider = normal("y ~ m + x", data)
    ax = plots.coefficients({"line": line, "wider": wider}, level=0.5).axes[0]
    assert texts(ax.get_yticklabels()) == ["x", "m"]
    bars = np.array(ax.collections[3].get_segments())
    np.testing.assert_allclose(bars[..., 0], wider.summary(0.5).loc[["x", "m"], ["lower", "upper"]])
    assert bars[:, 0, 1].round().tolist() == [0, 1]


def test_group_effects_are_sorted_with_their_names(grouped):
    figure = plots.group_effects(grouped)
    table = grouped.group_effects().sort_values("estimate")
    np.testing.assert_allclose(points(figure)[:, 0], table.estimate)
    assert texts(figure.axes[0].get_yticklabels()) == table.level.astype(str).tolist()


def test_means_by_a_factor_are_predictions_with_the_rest_held(data):
    fit = normal("y ~ x * g + m", data)
    figure = plots.means(fit, "x", "g")
    ax = figure.axes[0]
    for curve, level in zip(ax.lines, [MONEY, "_b", "c"], strict=True):
        new = pd.DataFrame({"x": curve.get_xdata(), "g": level, "m": data.m.mean()})
        np.testing.assert_allclose(curve.get_ydata(), fit.predict(new)["mean"])
    assert ax.get_title("right") == f"at m = {data.m.mean():.4g}"
    figure.savefig(io.BytesIO())


def test_means_by_a_grouping_factor_give_the_average_and_each_level(grouped):
    average, *levels = plots.means(grouped, "x", "site").axes[0].lines
    new = pd.DataFrame({"x": average.get_xdata(), "site": 3}).iloc[:3]
    assert len(levels) == 8
    np.testing.assert_allclose(average.get_ydata()[:3], grouped.predict(new, effects="average")["mean"], rtol=1e-6)
    np.testing.assert_allclose(levels[3].get_ydata()[:3], grouped.predict(new)["mean"])


def heights(figure):
    """The values, and each stack's probabilities."""
    stacks = figure.axes[0].containers
    values = np.round([bar.get_center()[0] for bar in stacks[0]])
    return values, np.array([[bar.get_height() for bar in stack] for stack in stacks])


def test_the_distribution_splits_into_poisson_components_and_extra_zeros(counts):
    fit = mixjax.fit("y ~ g", counts, "poisson", method="mle", zero_inflation="~ 1", dispersion="~ g")
    figure = plots.distribution(fit, {"g": "b"})
    y, parts = heights(figure)
    first, slope, zero, log_kappa, kappa_slope, *pi = fit.summary().estimate
    extra, kappa = stats.logistic.cdf(zero), np.exp(log_kappa + kappa_slope)
    shares = stats.beta(kappa, kappa).ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    for part, weight in zip(parts, pi, strict=False):
        exact = (1 - extra) * weight * stats.poisson.pmf(y, np.exp(first + slope) / weight * shares).mean(0)
        np.testing.assert_allclose(part, exact, atol=1e-4)
    np.testing.assert_allclose(parts[2], extra * (y == 0), atol=1e-4)
    rivals = ["Zero-inflated Poisson", "Zero-inflated negative-binomial with a dispersion formula"]
    assert texts(figure.axes[0].get_legend().get_texts())[3:] == rivals
    poisson = mixjax.fit("y ~ g", counts, "poisson", components=1, method="mle", zero_inflation="~ 1")
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), poisson.probabilities(y, {"g": ["b"]}).iloc[0])


def test_a_row_without_its_group_is_in_a_new_one(grouped):
    y, parts = heights(plots.distribution(grouped, {"x": 0.5}, compare=False))
    np.testing.assert_allclose(parts.sum(0), grouped.probabilities(y, {"x": [0.5]}, effects="average").iloc[0])
    assert parts[0, 0] == 0 and not parts[1, 1:].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "pi", "space", "corners"),
    [
        (0.5, [0.55, 0.45], "probability", 2),
        (0.65, [0.5, 0.3, 0.2], "probability", 5),
        (2, [0.5, 0.25, 0.25], "positive", 3),
        (-1, [0.5, 0.3, 0.2], "real", 4),
    ],
)
def test_the_constraint_set_honours_the_mean(mean, pi, space, corners):
    outline = plots.constraint_set(mean, pi, space).axes[0].lines[0]
    drawn = np.transpose(outline.get_data_3d() if len(pi) == 3 else outline.get_data())
    assert len(np.unique(drawn, axis=0)) == corners
    np.testing.assert_allclose(drawn @ pi, mean, atol=1e-14)


def test_a_study_is_grouped_by_parameter():
    names = ("bias", "rmse", "coverage", "width", "rejection", "converged")
    columns = {name: [0.1, 0.2, 0.3, np.nan] for name in names} | {f"{name}_mcse": 0.01 for name in names}
    table = pd.DataFrame({"trials": [5, 5, 9, 9]} | columns, index=["beta[0]", "kappa"] * 2)
    figure = plots.study(SimpleNamespace(summary=lambda: table, grid=("trials",), level=0.9))
    assert figure.axes[0].get_yticklabels()[1].get_text() == "beta[0], trials = 9"
    np.testing.assert_allclose(figure.axes[0].collections[1].get_segments()[1], [[0.28, 1], [0.32, 1]])
    assert figure.axes[2].lines[0].get_xdata()[0] == 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (plots.traces, "need posterior draws"),
        (plots.group_effects, "no group effects"),
        (lambda fit: plots.coefficients(fit, ["sigm"]), "Did you mean 'sigma'"),
        (lambda _: plots.coefficients({}), "empty"),
        (lambda fit: plots.means(fit, "x", "x"), "Unknown variable or grouping factor"),
        (lambda fit: plots.distribution(fit, 60), "from 0 to 59"),
        (lambda fit: plots.distribution(fit, {"x": [1, 2]}), "must be one row"),
        (plots.boxplots, "60 patterns of x"),
        (lambda fit: plots.bands(fit, "xx"), "Did you mean 'x'"),
        (lambda fit: plots.qq(fit.summary()), "not a DataFrame"),
        (lambda _: plots.constraint_set(0.5, [0.25] * 4), "2 or 3 positive weights"),
        (lambda _: plots.constraint_set(1.5, [0.5, 0.5]), "outside the probability space"),
        (lambda _: plots.constraint_set(0.5, [0.5, 0.3, 0.2], ax=Figure().add_subplot()), "projection"),
    ],
)
def test_refusals(line, call, message):
    with pytest.raises(mixjax.InputError, match=message):
        call(line)
