"""The errors that mixjax raises on purpose."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """Data, a formula, an argument or a file that cannot be used. The message gives the cause and a remedy."""


class ConvergenceWarning(UserWarning):
    """A fit whose numbers should not be used as they stand. `Fit.warnings` has the causes."""


class NewDataWarning(UserWarning):
    """New data that may not mean what the user thinks, such as rows in new groups, or far past the fitted ones."""


class MeaningWarning(UserWarning):
    """An argument that may not mean what the user thinks."""


class Caution(str):
    """A note on a fit's input that is issued as a `MeaningWarning` too, since the fit may answer another question."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the command that installs it."""


def warn(message: str) -> None:
    """Issue a `NewDataWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "mixjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NewDataWarning, stacklevel=level)


def announce(converged: bool, texts: Sequence[str]) -> None:
    """Issue the warnings of a new fit or selection that the user must not miss, at the line that made it."""
    for text in texts:
        if isinstance(text, Caution):
            warnings.warn(text, MeaningWarning, stacklevel=4)
    if not converged:
        warnings.warn(texts[0], ConvergenceWarning, stacklevel=4)


def import_extra(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs the package {package}. Install it with: pip install {package}"
            f' (or, in a clone of mixjax: pip install ".[{extra}]")'
        ) from error


def choose(what: str, value: object, options: Collection[str]) -> str:
    """`value` if it is one of `options`; otherwise an error that lists them and suggests the nearest."""
    if isinstance(value, str) and value in options:
        return value
    meant = likely_meant(str(value), options)
    hint = "" if meant is None else f" Did you mean {meant!r}?"
    raise InputError(f"Unknown {what} {value!r}.{hint} Use one of: {', '.join(options)}.")


def likely_meant(name: str, known: Collection[str]) -> str | None:
    """The known name of which `name` is a slip: nearly the same, the same letters in another order, or cut short."""
    typed = name.casefold()
    folded = {other.casefold(): other for other in known}
    for other in difflib.get_close_matches(typed, folded, 5):
        is_near = difflib.SequenceMatcher(None, typed, other).ratio() >= 0.75
        if is_near or sorted(typed) == sorted(other) or typed.startswith(other) or other.startswith(typed):
            return folded[other]
    return None


def whole_number(what: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number from `least` to any `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{what} can be at most {most:,}, not {int(value):,}. Ask for fewer.")
    return int(value)


def check_level(level: float) -> float:
    """The probability left in each tail by an interval of this level."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2
