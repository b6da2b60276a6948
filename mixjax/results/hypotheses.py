"""The covariance of the parameters, and Wald tests of the formulas' terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from mixjax.formula.language.terms import term_label
from mixjax.results.parameters import pooled
from mixjax.results.record import Estimate, Record

# Singular values of the standardized covariance factor below this, relative to the largest, count as 0.
MIN_SINGULAR_VALUE = 1e-10


def covariance_factor(record: Record) -> np.ndarray:
    """F (parameters, k) such that F·Fᵀ is the covariance. The row of a parameter with no standard error is NaN."""
    result = record.result
    if isinstance(result, Estimate):
        return np.where(np.isnan(result.std_errors)[:, None], np.nan, result.covariance_factor)
    draws = pooled(record.layout.flatten(result.draws))
    deviations = draws - draws[0]
    return (deviations - deviations.mean(0)).T / np.sqrt(len(draws) - 1)


def covariance(record: Record) -> pd.DataFrame:
    """The parameters' covariance matrix, labelled like the summary."""
    factor = covariance_factor(record)
    matrix = factor @ factor.T
    if isinstance(record.result, Estimate):
        # Files of format 1 have the shape parameters' standard errors, but not their rows of the factor.
        np.fill_diagonal(matrix, record.result.std_errors**2)
    labels = pd.Index(record.layout.labels, name="parameter")
    return pd.DataFrame(matrix, index=labels, columns=labels)


def _wald(estimate: np.ndarray, factor: np.ndarray) -> float:
    """The Wald statistic bᵀ·(F·Fᵀ)⁻¹·b, or NaN if the covariance F·Fᵀ is singular or not finite."""
    if not len(estimate):
        return 0.0
    errors = np.linalg.norm(factor, axis=1)
    if not (np.isfinite(errors) & (errors > 0) & np.isfinite(estimate)).all():
        return np.nan
    scores, _, rank, _ = np.linalg.lstsq(factor / errors[:, None], estimate / errors, MIN_SINGULAR_VALUE)
    return float(scores @ scores) if rank == len(estimate) else np.nan


def _terms(record: Record) -> Iterator[tuple[str, list[int], list[int]]]:
    """Yield each term's label, its free parameters' positions, and those of the higher-order terms containing it."""
    is_fixed = record.is_fixed
    for name, described in record.design.predictors.items():
        start = record.layout.slices[name].start
        factors = {term_label(term): set(term) for term in record.design.recipe.formulas.sides[name].terms}
        rows = {
            label: [start + column for column in columns if not is_fixed[start + column]]
            for label, columns in described.terms.items()
        }
        for label in (label for label in rows if factors[label]):
            containing = [row for other in rows if factors[other] > factors[label] for row in rows[other]]
            yield label if name == "beta" else f"{name}[{label}]", rows[label], containing


def term_tests(record: Record) -> pd.DataFrame:
    """Type II Wald tests: the statistic for a term together with the terms that contain it, minus theirs alone."""
    estimate = record.layout.flatten(record.values)
    factor = covariance_factor(record)
    terms = list(_terms(record))
    statistic = np.full(len(terms), np.nan)
    for position, (_, own, containing) in enumerate(terms):
        if own:
            both = own + containing
            added = _wald(estimate[both], factor[both]) - _wald(estimate[containing], factor[containing])
            statistic[position] = np.maximum(added, 0.0)
    df = np.array([len(own) for _, own, _ in terms], int)
    index = pd.Index([label for label, _, _ in terms], name="term")
    df_residual = record.result.degrees_of_freedom if isinstance(record.result, Estimate) else np.inf
    if np.isinf(df_residual):
        return pd.DataFrame({"statistic": statistic, "df": df, "p": chdtrc(df, statistic)}, index)
    F = statistic / np.maximum(df, 1)
    return pd.DataFrame({"statistic": F, "df": df, "df_residual": df_residual, "p": fdtrc(df, df_residual, F)}, index)
