"""Findings about zeros: too many or too few for the model, and a zero part that the data cannot estimate."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, betaincc, expit

from mixjax.inference.baseline import Baseline
from mixjax.model import density
from mixjax.model.rows import Rows
from mixjax.numerics import linalg
from mixjax.results.diagnostics.finding import Finding, listed
from mixjax.results.record import Estimate, Posterior, Record

# The number of zeros is reported if its p-value is below LEVEL and it differs from the expected number by more than
# the fraction MIN_GAP. For data with no zeros at all, the laxer LEVEL_FOR_NONE applies.
LEVEL = 1e-3
LEVEL_FOR_NONE = 0.02
MIN_GAP = 0.1
# The dispersion and the probability of an extra zero are reported as confounded above this correlation.
MAX_CORRELATION = 0.8
# A probability of an extra zero below this counts as 0.
NO_INFLATION = 1e-3
# The expected number of zeros comes from this many of the rows at most, and this many draws of their group effects.
MAX_ROWS = 20_000
EFFECT_DRAWS = 20


def _effect_draws(record: Record) -> list[np.ndarray]:
    """Draws of the group effects given the data. Their means alone vary too little, and would predict too few zeros."""
    result = record.result
    if not record.design.groupings:
        return []
    if isinstance(result, Posterior):
        flat = [effect.reshape(-1, *effect.shape[2:]) for effect in result.effects]
        return [effect[np.linspace(0, len(effect) - 1, EFFECT_DRAWS).astype(int)] for effect in flat]
    generator = np.random.default_rng(0)
    draws = []
    for group in result.groups:
        noise = generator.standard_normal((EFFECT_DRAWS, *group.mean.shape))
        draws.append(group.mean + np.einsum("gij,sgj->sgi", linalg.root(group.covariance), noise))
    return draws


def _probabilities_of_zero(record: Record, rows: Rows) -> np.ndarray:
    effects = _effect_draws(record)
    values = {name: np.repeat(x[None], EFFECT_DRAWS if effects else 1, 0) for name, x in record.values.items()}
    etas = rows.etas(values, effects)
    with np.errstate(all="ignore"):
        return np.exp(density.zero_terms(record.model, rows.trials, etas, values).log_zero).mean(0)


def of_zero_count(record: Record) -> Iterator[Finding]:
    model = record.model
    rows = record.design.rows.take(record.design.rows.informative)
    if not model.family.outcome.discrete or (model.zeros and model.zeros.truncates):
        return
    if model.family.outcome.kind == "successes" and rows.trials.max() == 1:
        return
    observed = rows.weights @ (rows.y == 0)
    sample = rows.take(np.random.default_rng(0).permutation(len(rows.y))[:MAX_ROWS])
    p_zero = _probabilities_of_zero(record, sample)
    scale = rows.weights.sum() / sample.weights.sum()
    expected = scale * sample.weights @ p_zero
    counts = f"({observed:,.0f}, where the model expects {expected:,.1f})"
    if not observed:
        if scale * sample.weights @ np.log1p(-np.minimum(p_zero, 1 - 1e-15)) < np.log(LEVEL_FOR_NONE):
            instead = " in place of zero_inflation" if model.zeros else ""
            yield Finding(f"The data have no zeros {counts}. If zeros cannot be observed, use truncated=True{instead}.")
        return
    if not abs(observed - expected) > MIN_GAP * expected:
        return
    # The count of zeros is Poisson-binomial. A Binomial of equal mean and variance is close, even in the tails.
    p_binomial = max(scale * sample.weights @ p_zero**2 / max(expected, 1e-300), 1e-12)
    n = np.ceil(expected / p_binomial)
    p_at_least = betainc(observed, n - observed + 1, p_binomial) if observed <= n else 0.0
    if observed > expected and p_at_least < LEVEL and not model.zeros:
        yield Finding(
            f"The data have too many zeros {counts}. Try zero_inflation='~ 1', with covariates if they explain the "
            "zeros, or hurdle='~ 1'. Too little overdispersion has this effect too."
        )
    elif observed < expected and betaincc(observed + 1, n - observed, p_binomial) < LEVEL:
        yield Finding(f"The data have too few zeros {counts}. Try hurdle='~ 1', which gives them a model of their own.")


def of_zero_part(record: Record, baseline: Baseline) -> Iterator[Finding]:
    model = record.model
    if model.zeros is None or not model.zeros.has_predictor:
        return
    layout = record.layout
    rows = record.design.rows
    own = layout.slices["zero"]
    labels = layout["zero"].labels
    argument = "hurdle" if model.zeros.truncates else "zero_inflation"
    result = record.result
    lacking = "rest on their prior alone" if isinstance(result, Posterior) else "have no standard error"
    if not (rows.y[rows.informative] == 0).any():
        yield Finding(
            f"The data have no zeros, so {argument} has nothing to model: its chance is on its boundary at 0, and its "
            f"coefficients {lacking}. Leave it out or, if zeros cannot be observed, use truncated=True."
        )
        return
    if (separated := baseline.separated[own]).any():
        yield Finding(
            f"The data cannot estimate {listed(labels, separated)}: the rows that determine it are all zeros or have "
            f"none (separation in the zero part). Merge that level with another, or drop the term from {argument}.",
            fatal=isinstance(result, Estimate),
        )
        return
    if isinstance(result, Estimate) and (flat := result.undetermined[own]).any():
        p_zero = expit(rows.etas({name: x[None] for name, x in record.values.items()})["zero"])
        where = "" if p_zero.max() < NO_INFLATION else " in some rows"
        yield Finding(
            f"The chance of an extra zero is on its boundary{where}: the count part explains those zeros by itself, so "
            f"{listed(labels, flat)} has no finite estimate or standard error. Those of beta still hold. Simplify "
            "zero_inflation, or leave it out."
        )
    elif not model.zeros.truncates:
        yield from _of_trade_off(record)


def _of_trade_off(record: Record) -> Iterator[Finding]:
    """Warn if overdispersion, which also produces zeros, is confounded with the probability of an extra zero."""
    if not record.model.family_scalars:
        return
    layout, rows, result = record.layout, record.design.rows, record.result
    if isinstance(result, Posterior):
        scaled = layout.unbounded(layout.flatten(result.draws).reshape(-1, len(layout.labels)))[0]
        factor = (scaled - scaled.mean(0)).T
    else:
        factor = result.covariance_factor

    def at_mean_row(name: str) -> np.ndarray:
        return np.average(rows.predictors[name].X, 0, rows.weights) @ factor[layout.slices[name]]

    name = record.model.family_scalars[0].name
    spread = at_mean_row("dispersion") if record.model.dispersion else factor[layout.slices[name].start]
    zeros = at_mean_row("zero")
    with np.errstate(all="ignore"):
        correlation = spread @ zeros / np.sqrt((spread @ spread) * (zeros @ zeros))
    if abs(correlation) > MAX_CORRELATION:
        yield Finding(
            f"{name} and the chance of an extra zero trade off (their correlation is {correlation:.2f}): "
            "overdispersion makes zeros too, so the data can hardly tell the two apart. The overall mean is fixed "
            "better than either. Compare with the fit without zero_inflation, or use a hurdle."
        )
