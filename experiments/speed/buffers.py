"""The buffer plans of an accelerator's programs for the Binomial, whose memory grows fastest with J.

python -m experiments.speed.buffers [COMPONENTS ...]

With no accelerator, this machine's XLA plans the accelerator's form of each program. None of them is run.
"""

import functools
import sys
from typing import Any
from unittest import mock

import jax
import numpy as np

import mixjax
from experiments.pages import publish
from mixjax import limits
from mixjax.inference.posterior.modes import MAX_MODES, Modes
from mixjax.numerics import special
from mixjax.runtime import controls
from mixjax.runtime.programs import WHOLE_FIT, Program


class Planned(Exception):
    """Carries the bytes of a plan out of the fit that asked for the program."""


def plan(name: str, work: Any) -> str:
    call = Program.__call__

    def planning(program: Program, *arguments: Any) -> Any:
        if program._function.__name__ != name:
            return call(program, *arguments)
        with jax.enable_x64(True), mock.patch.object(special, "by_platform", lambda _, other, *given: other(*given)):
            jax.clear_caches()
            lowered = jax.jit(functools.partial(program._function, *program._static)).lower(*arguments)
        jax.clear_caches()
        raise Planned(lowered.compile(WHOLE_FIT).memory_analysis().temp_size_in_bytes)  # type: ignore[union-attr, arg-type]

    with mock.patch.object(Program, "__call__", planning):
        try:
            work()
        except Planned as planned:
            return f"{planned.args[0] / 2**20:,.0f}"
    raise LookupError(f"No program called {name} ran")


def plans(components: int) -> dict[str, Any]:
    generator = np.random.default_rng(0)
    x = generator.normal(size=100_000)
    fit = functools.partial(mixjax.fit, "y ~ x", trials=20, components=components, progress=False)
    data = {"y": generator.binomial(20, generator.beta(2, 3, len(x))), "x": x}
    truth = {"beta": [0, 1], "pi": np.full(components, 1 / components), "kappa": 1}
    study = functools.partial(
        mixjax.simulation_study,
        np.c_[np.ones(200), x[:200]],
        trials=20,
        truth=truth,
        replicates=1024,
        batch_size=1024,
        progress=False,
    )
    # The sampler's plan does not depend on its modes, so a stand-in saves the search for them.
    size = components + 2
    modes = Modes(np.zeros((MAX_MODES, size)), np.stack([np.eye(size)] * MAX_MODES), np.log(np.eye(MAX_MODES)[0]))
    with mock.patch("mixjax.inference.posterior.sample.find_modes", lambda *_: modes):
        chains = plan("advance_many", lambda: fit(data, chain_method="vectorized"))
    return {
        "J": components,
        "a maximum, 100,000 rows": plan("fit_with_evidence", lambda: fit(data, method="mle")),
        "four NUTS chains, 100,000 rows": chains,
        **{
            f"a study by {method}, 200 rows": plan("batch_program", functools.partial(study, method=method))
            for method in ("mle", "importance", "nuts")
        },
    }


def main() -> None:
    table = []
    for components in map(int, sys.argv[1:]) if sys.argv[1:] else range(2, limits.BINOMIAL_COMPONENTS + 1):
        with controls.using(as_accelerator=True), np.errstate(divide="ignore"):
            table.append(plans(components))
        print(*table[-1].values(), sep=" | ", flush=True)
    publish("buffers", table)


if __name__ == "__main__":
    main()
