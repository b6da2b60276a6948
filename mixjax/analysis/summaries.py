"""A fit's tables of parameters and of ratios."""

import numpy as np
import pandas as pd

from mixjax.analysis.record import Record
from mixjax.errors import InputError


def summary(record: Record, level: float) -> pd.DataFrame:
    """A row for each parameter."""
    layout = record.layout
    table = record.result.summary(record, level)
    if layout.smooth_labels:
        table["edf"] = pd.Series(record.smoothness[:, 0], layout.smooth_labels)
    return table


def ratios(record: Record, level: float) -> pd.DataFrame:
    """exp(β) and its interval, for every coefficient of the mean but the intercept."""
    link = record.model.link.name
    if link not in ("logit", "log"):
        raise InputError(f"Coefficients under the {link} link are not log ratios. Use marginal_effects().")
    name = "odds" if link == "logit" else record.design.kind.ratio
    chosen = summary(record, level).iloc[record.layout.slices["beta"]].drop(index="Intercept", errors="ignore")
    with np.errstate(over="ignore"):
        return np.exp(chosen[["estimate", "lower", "upper"]]).rename_axis(f"{name} ratio")
