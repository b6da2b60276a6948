"""The errors that mixjax raises on purpose."""

import difflib
import importlib
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """Data, a formula, an argument or a file that cannot be used. The message gives the cause and a remedy."""


class ConvergenceWarning(UserWarning):
    """A fit whose numbers should not be used as they stand. `Fit.warnings` has the causes."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the command that installs it."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs the package {package}. Install it with: pip install {package}"
            f' (or, in a clone of mixjax: pip install ".[{extra}]")'
        ) from error


def choose(what: str, value: object, options: Collection[str]) -> str:
    """`value` if it is one of `options`; otherwise an error that lists them and suggests the nearest."""
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), options, 1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Use one of: {', '.join(options)}.")


def whole_number(what: str, value: object, least: int) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: float) -> float:
    """The probability left in each tail by an interval of this level."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2
