"""Mixture Link regression in JAX.

Public names are imported on first use, so that `import mixjax` and `mixjax --help` are instant.
"""

import gc
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mixjax import plots as plots
    from mixjax.api import fit as fit
    from mixjax.errors import ConvergenceWarning as ConvergenceWarning
    from mixjax.errors import InputError as InputError
    from mixjax.errors import NewDataWarning as NewDataWarning
    from mixjax.families.binomial import MixLinkBinomial as MixLinkBinomial
    from mixjax.families.dirichlet import DirichletMixLinkBinomial as DirichletMixLinkBinomial
    from mixjax.families.gamma import MixLinkGamma as MixLinkGamma
    from mixjax.families.normal import MixLinkNormal as MixLinkNormal
    from mixjax.families.poisson import MixLinkPoisson as MixLinkPoisson
    from mixjax.numerics.polytope import vertices as vertices
    from mixjax.regression.regression import Regression as Regression
    from mixjax.reporting.report import report as report
    from mixjax.results.comparison import compare as compare
    from mixjax.results.fit import Fit as Fit
    from mixjax.selection.api import select as select
    from mixjax.selection.loading import load as load
    from mixjax.selection.selection import Selection as Selection
    from mixjax.selection.validation import cross_validate as cross_validate
    from mixjax.simulation.run import simulation_study as simulation_study
    from mixjax.simulation.study import Study as Study
    from mixjax.tables.reading import read_table as read_table

__version__ = "0.5.0"

_MODULES = {
    "MixLinkBinomial": "families.binomial",
    "MixLinkPoisson": "families.poisson",
    "MixLinkNormal": "families.normal",
    "MixLinkGamma": "families.gamma",
    "DirichletMixLinkBinomial": "families.dirichlet",
    "vertices": "numerics.polytope",
    "InputError": "errors",
    "ConvergenceWarning": "errors",
    "NewDataWarning": "errors",
    "read_table": "tables.reading",
    "fit": "api",
    "Regression": "regression.regression",
    "Fit": "results.fit",
    "select": "selection.api",
    "Selection": "selection.selection",
    "cross_validate": "selection.validation",
    "load": "selection.loading",
    "compare": "results.comparison",
    "simulation_study": "simulation.run",
    "Study": "simulation.study",
    "plots": "plots",
    "report": "reporting.report",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "errors":
        return importlib.import_module("mixjax.errors")
    if name not in _MODULES:
        raise AttributeError(f"module 'mixjax' has no attribute {name!r}")
    # Importing JAX and pandas makes many objects and no garbage, and collecting meanwhile takes an eighth of the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        module = importlib.import_module(f"mixjax.{_MODULES[name]}")
    finally:
        if was_collecting:
            gc.enable()
    return module if name == "plots" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
