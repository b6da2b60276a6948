"""Ways to compile a kernel for a test. Compiling is nearly all of these tests' time."""

import functools

import jax
import numpy as np

quickly = functools.partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
)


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
