"""Ways to compile a kernel for a test, and to count what is compiled."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np

from mixjax.runtime import cache


def _is_known(option):
    try:
        jax.jit(lambda: 0, compiler_options=dict([option]))()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between versions
        return False
    return True


OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
quickly = functools.partial(jax.jit, compiler_options=dict(filter(_is_known, OPTIONS.items())))


@contextlib.contextmanager
def counted():
    """A list that fills with JAX's events of tracing, lowering and compiling, and mixjax's loads from its cache."""
    events, read = [], cache.read

    def listen(name, *_, **__):
        if "compile" in name:
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(cache, "read", lambda key: (events.append(key), read(key))[1]):
            yield events
    finally:
        jax.monitoring.clear_event_listeners()


def lowered_for_cuda(function, *arguments):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)(*arguments)


def as_on_cuda(function):
    """`function`, run on this machine from the program that is lowered for CUDA."""
    programs = {}

    def run(*arguments):
        arguments = [np.asarray(x) for x in arguments]
        shapes = tuple(x.shape for x in arguments)
        if shapes not in programs:
            programs[shapes] = quickly(lowered_for_cuda(function, *arguments).call)
        return programs[shapes](*arguments)

    return run
