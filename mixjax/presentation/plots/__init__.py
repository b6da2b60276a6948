"""Plots, as matplotlib figures. Those with one panel draw on `ax` if it is given."""

from mixjax.presentation.plots.constraint_sets import constraint_set
from mixjax.presentation.plots.diagnostics import qq, residuals, rootogram, traces
from mixjax.presentation.plots.estimates import coefficients, group_effects
from mixjax.presentation.plots.fitted_distribution import distribution
from mixjax.presentation.plots.mean_curves import means
from mixjax.presentation.plots.prediction_limits import bands, boxplots
from mixjax.presentation.plots.studies import study

__all__ = [
    "bands",
    "boxplots",
    "coefficients",
    "constraint_set",
    "distribution",
    "group_effects",
    "means",
    "qq",
    "residuals",
    "rootogram",
    "study",
    "traces",
]
