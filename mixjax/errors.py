"""The errors that mixjax raises on purpose."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Data, a formula, an argument or a file that cannot be used. The message gives the cause and a remedy."""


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
