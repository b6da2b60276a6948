"""Read a survey's design: its sampling weights, its strata and its clusters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.arguments import complete_rows
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.factors import combine
from mixjax.formula.language.request import Formulas, columns_read
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.formula.recipe import row_values
from mixjax.model.response import Survey
from mixjax.tables.columns import name_rows

ARGUMENTS = ("sampling_weights", "strata")
MAX_SHOWN = 5


class SurveyColumns(NamedTuple):
    """Arrays for the rows of a survey."""

    weights: np.ndarray
    cluster: np.ndarray  # codes that differ between strata, even where their labels do not
    survey: Survey


def _whole_design(table: pd.DataFrame, formulas: Formulas, arrays: Mapping[str, Any]) -> Scope:
    """The design's columns on every row. A row without its weight, stratum or cluster is an error."""
    nodes = {key: formulas.sources.get(key, []) for key in ARGUMENTS} | {"cluster": list(formulas.cluster)}
    for key, own in nodes.items():
        given = {key: arrays[key]} if key in arrays else {}
        if not (kept := complete_rows(table, columns_read(own, table.columns), given, own, None)).mask.all():
            raise InputError(
                f"`{key}` is missing in a survey's design: {next(iter(kept.counts))!r} has "
                f"{name_rows(table, ~kept.mask, np.full(len(table), np.nan))}. Correct those rows, or remove them if "
                "they were not part of the sample."
            )
    every = sum(nodes.values(), [])
    return Scope(complete_rows(table, columns_read(every, table.columns), {}, every, None).frame)


def read_survey(table: pd.DataFrame, formulas: Formulas, arrays: Mapping[str, Any]) -> SurveyColumns | None:
    """For every row of the table, so that a cluster counts in its stratum even if none of its rows can be fitted."""
    sources = formulas.sources
    if not sources.keys() & ARGUMENTS:
        return None
    if "weights" in sources:
        raise InputError(
            "`weights` are frequencies, and a survey's rows each stand for one sampled unit. Leave `weights` out, or "
            "repeat the rows."
        )
    scope = _whole_design(table, formulas, arrays)
    weights = row_values(scope, sources, arrays, ["sampling_weights"]).get("sampling_weights", np.ones(len(table)))
    if (weights < 0).any() or not weights.any():
        name = "".join(f" {label(node)!r}" for node in sources["sampling_weights"])
        fault = f"cannot be negative: {name_rows(table, weights < 0, weights)}" if weights.any() else "are all 0"
        raise InputError(
            f"The sampling weights{name} {fault}. Each says how many units of the population a row stands for."
        )

    def factors(key: str, nodes: Any, default: np.ndarray) -> list[pd.Categorical]:
        return [categories(scope, node) for node in nodes] or [pd.Categorical(arrays.get(key, default))]

    strata = factors("strata", sources.get("strata", []), np.zeros(len(table), int))
    stratum, names = combine(strata)
    cluster = combine([*strata, *factors("cluster", formulas.cluster, np.arange(len(table)))])[0]
    sizes = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])
    if len(lonely := np.flatnonzero(sizes == 1)) and len(sizes) > 1:
        more = f" and {len(lonely) - MAX_SHOWN:,} more" if len(lonely) > MAX_SHOWN else ""
        unit = "cluster" if formulas.cluster or "cluster" in arrays else "row"
        raise InputError(
            f"The stratum {', '.join(repr(names[k][0]) for k in lonely[:MAX_SHOWN])}{more} has a single {unit}, so its "
            "variance cannot be estimated. Merge it with a similar stratum. To analyse part of a survey, keep every "
            "row, and give the others a sampling weight of 0."
        )
    return SurveyColumns(weights, cluster, Survey(stratum, sizes[stratum]))
