"""Fitted candidates, and their weights in the average."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from mixjax.analysis.comparison import criteria
from mixjax.analysis.record import Record
from mixjax.results.methods.predictions import Predictions

# What begins the reason of a candidate that was given up to save time.
STOPPED = "Stopped."


@dataclass(frozen=True, eq=False)
class Average(Predictions):
    """Each mapping is by the candidate's name."""

    records: Mapping[str, Record]  # in order of AIC
    weights: Mapping[str, float]
    failures: Mapping[str, str]  # why a candidate has no record

    @property
    def _weighted(self) -> list[tuple[float, Record]]:
        return [(self.weights[name], record) for name, record in self.records.items() if self.weights[name]]

    def _map_records(self, function: Callable[[Record], Record]) -> Self:
        return replace(self, records={name: function(record) for name, record in self.records.items()})

    @property
    def stopped(self) -> list[str]:
        return [name for name, reason in self.failures.items() if reason.startswith(STOPPED)]

    def notes(self) -> dict[str, str]:
        """For each candidate that has no record."""
        return {name: x if x.startswith(STOPPED) else f"Failed. {x}" for name, x in self.failures.items()}

    def table(self) -> pd.DataFrame:
        """A row for each candidate, best first and failures last."""
        best = min(map(criteria.aic, self.records.values()))
        rows = {
            name: {
                "parameters": record.n_parameters,
                "log_likelihood": record.log_likelihood,
                "aic": criteria.aic(record),
                "aic_diff": criteria.aic(record) - best,
                "weight": self.weights[name],
                "note": "",
            }
            for name, record in self.records.items()
        }
        rows |= {name: {"weight": 0.0, "note": note} for name, note in self.notes().items()}
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="candidate"))
        return table.astype({"parameters": "Int64"})
