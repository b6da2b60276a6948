"""Plots, as matplotlib figures. Those with one panel draw on `ax` if it is given."""

from mixjax.plots.constraint_sets import constraint_set
from mixjax.plots.diagnostics import qq, residuals, rootogram, traces
from mixjax.plots.estimates import coefficients, group_effects
from mixjax.plots.fitted_distribution import distribution
from mixjax.plots.mean_curves import means
from mixjax.plots.prediction_limits import bands, boxplots
from mixjax.plots.smooths import smooth
from mixjax.plots.studies import ranks, study

__all__ = [
    "bands",
    "boxplots",
    "coefficients",
    "constraint_set",
    "distribution",
    "group_effects",
    "means",
    "qq",
    "ranks",
    "residuals",
    "rootogram",
    "smooth",
    "study",
    "traces",
]
