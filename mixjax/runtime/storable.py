"""Whether a program may go in the cache on disk: its key must cover all its code, and it must be safe to load."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType
from typing import Any

import jax
from jax.tree_util import PyTreeDef

from mixjax.runtime.cache import LIBRARIES

# The cache's key holds mixjax's source and the versions of Python and the libraries, so it covers their code alone.
STANDARD = ("abc", "builtins", "collections", "dataclasses", "enum", "functools", "reprlib", "typing")
COVERED_MODULE = re.compile(rf"({'|'.join(('mixjax', *LIBRARIES, *STANDARD))})(\..*)?|namedtuple_\w+")
# What a repr shows of an object that it does not describe.
UNDESCRIBED = " at 0x"
# A program may call LAPACK, its CUDA and ROCm counterparts, and what jaxlib registers as it is imported. Any other
# routine, such as a callback into Python, may be missing from the process that loads it.
KNOWN_ROUTINE = re.compile(r"lapack_|cu|hip|cpu_(lgamma|digamma)_ffi$|AllocateBuffer$")


def described(x: Any) -> str:
    """A repr in which a module's own function, alone or in a tuple, has its name and not its address."""
    if isinstance(x, tuple):
        return f"{type(x).__name__}({', '.join(map(described, x))})"
    return f"{x.__module__}.{x.__qualname__}" if isinstance(x, FunctionType) and "<" not in x.__qualname__ else repr(x)


def _parts(x: Any) -> Iterator[Any]:
    """What tracing can reach from x. An object with a `digest` of its operations is described by that alone."""
    if isinstance(x, PyTreeDef):
        yield from (*(x.node_data() or ()), *x.children())
    elif isinstance(x, type):
        yield from x.__bases__
        for member in vars(x).values():
            code = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
            if isinstance(code, FunctionType):
                yield code
    elif hasattr(x, "__wrapped__"):
        yield x.__wrapped__
    elif not isinstance(x, FunctionType):
        yield type(x)
        if isinstance(x, Mapping | tuple | list | set | frozenset):
            yield from x.items() if isinstance(x, Mapping) else x
        elif not getattr(x, "digest", None):
            yield from getattr(x, "__dict__", {}).values()


def has_foreign_code(*objects: Any) -> bool:
    """Whether these objects or tree structures hold a class, method or function that the cache's key does not cover."""
    pending, seen = list(objects), {}
    while pending:
        if id(x := pending.pop()) in seen:
            continue
        seen[id(x)] = x
        if isinstance(x, type | FunctionType):
            # A function's own `__module__` can be copied from another, as `functools.wraps` does.
            module = x.__module__ if isinstance(x, type) else x.__globals__.get("__name__", "")
            if not COVERED_MODULE.fullmatch(module):
                return True
        pending += _parts(x)
    return False


def routines(lowered: Any) -> set[str]:
    """The routines outside itself that a lowered program calls."""
    return set(re.findall(r'custom_call @"?([\w.$]+)', lowered.as_text()))


def operations_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of what a scalar function and its gradient compute, by which users' own code is compared."""
    with jax.enable_x64(True):
        # A new function each time, so that JAX traces the code as it is now.
        lowered = jax.jit(jax.value_and_grad(lambda *each: function(*each))).lower(*arguments)
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()
