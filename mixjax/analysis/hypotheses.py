"""The covariance of the parameters, and Wald tests of the formulas' terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from mixjax.analysis import smooths
from mixjax.analysis.record import Record
from mixjax.formula.language.syntax import called
from mixjax.formula.language.terms import Term, term_label

# Singular values of the standardized covariance factor below this, relative to the largest, count as 0.
MIN_SINGULAR_VALUE = 1e-10


def covariance(record: Record) -> pd.DataFrame:
    """The parameters' covariance matrix, labelled like the summary."""
    labels = pd.Index(record.layout.labels, name="parameter")
    return pd.DataFrame(record.result.covariance(record), index=labels, columns=labels)


def _scores(estimate: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Fᵀ·(F·Fᵀ)⁻¹·b, whose squares sum to Wald's statistic. It is NaN if the covariance is singular or not finite."""
    errors = np.linalg.norm(factor, axis=1)
    if not (np.isfinite(errors) & (errors > 0) & np.isfinite(estimate)).all():
        return np.full(factor.shape[1], np.nan)
    scores, _, rank, _ = np.linalg.lstsq(factor / errors[:, None], estimate / errors, MIN_SINGULAR_VALUE)
    return scores if rank == len(estimate) else np.nan * scores


def _hypothesis(record: Record, name: str, terms: list[Term]) -> np.ndarray:
    """L (functions, parameters), such that L·parameters = 0 says that the formula `name` needs none of these terms.

    L has a row for each of their free coefficients, less those that the aliased columns of other terms can replace.
    """
    recipe = record.design.recipe
    tested = [j for j, term in enumerate(recipe.codings[name].column_terms) if term in terms]
    is_fixed = record.is_fixed
    position = {j: row for row, j in enumerate(recipe.kept[name], record.layout.slices[name].start)}
    free = [j for j in tested if j in position and not is_fixed[position[j]]]
    functions = recipe.aliases[name].estimable_functions(free, tested) if name in recipe.aliases else np.eye(len(free))
    L = np.zeros((len(functions), len(is_fixed)))
    L[:, [position[j] for j in free]] = functions
    return L


def _hypotheses(record: Record) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each term's label, the hypothesis for it and the terms that contain it, and the one for those alone."""
    for name, coding in record.design.recipe.codings.items():
        terms = [term for term in dict.fromkeys(coding.column_terms) if term]
        for term in (term for term in terms if called(term[0]) != "s"):
            containing = [other for other in terms if set(other) > set(term)]
            label = term_label(term) if name == "beta" else f"{name}[{term_label(term)}]"
            yield label, _hypothesis(record, name, [term, *containing]), _hypothesis(record, name, containing)
    if record.model.dispersion_slope:
        row = record.layout.slices["dispersion"].stop - 1
        L = np.eye(len(record.layout.labels))[[] if record.is_fixed[row] else [row]]
        yield record.layout.labels[row], L, L[:0]


def term_tests(record: Record) -> pd.DataFrame:
    """Type II Wald tests: the statistic for a term together with the terms that contain it, minus theirs alone."""
    record.require_data("test its terms with")
    estimate = record.layout.flatten(record.values)
    factor = record.result.root(record)

    def scores(L: np.ndarray) -> np.ndarray:
        used = L.any(0)  # Other parameters may have no standard error.
        return _scores(L[:, used] @ estimate[used], L[:, used] @ factor[used])

    def test(both: np.ndarray, others: np.ndarray) -> tuple[float, int, float]:
        count = len(both) - len(others)
        statistic = record.result.test_statistic(scores(both) - scores(others)) if count else np.nan
        return statistic, count, record.result.joint_freedom(both, others)

    tests = {label: test(both, others) for label, both, others in _hypotheses(record)}
    freedom = record.result.degrees_of_freedom
    tests |= {label: (statistic, rank, freedom) for label, statistic, rank in smooths.tests(record)}
    statistic, df, df_residual = np.reshape(list(tests.values()), (-1, 3)).T
    df = df.astype(int)
    index = pd.Index(list(tests), name="term")
    if np.isinf(freedom):
        return pd.DataFrame({"statistic": statistic, "df": df, "p": chdtrc(df, statistic)}, index)
    F = statistic / np.maximum(df, 1)
    if record.result.leverage is not None:
        F = F * df_residual / (df_residual + df - 1)  # the covariance is itself estimated, as in Hotelling's test
    return pd.DataFrame({"statistic": F, "df": df, "df_residual": df_residual, "p": fdtrc(df, df_residual, F)}, index)
