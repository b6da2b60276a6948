"""`mixjax.simulation_study`: cross the grid, cut it into batches, and hand them to an executor."""

import itertools
import os
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from mixjax.distributions.links import InverseLink
from mixjax.errors import InputError, check_level, choose, whole_number
from mixjax.inference.mcmc.sampling import SAMPLERS
from mixjax.model.specification import check_seed
from mixjax.runtime.devices import progress_bar, workers
from mixjax.simulation.batch import Results, Settings, joined, run_batch, vmap_width
from mixjax.simulation.checkpoint import Checkpoint, fingerprint
from mixjax.simulation.scenario import build_scenario
from mixjax.simulation.study import Cell, Study

GRID_ARGUMENTS = ("X", "trials", "fit_family", "fit_components")
GROUPS_IN_A_BATCH = 8
# Enough to keep a large cluster busy, without holding every task of a huge study at once.
MOST_IN_FLIGHT = 1000


def _grid_label(key: str, value: Any, position: int) -> Any:
    """How a grid's value appears in a table."""
    if np.ndim(value) == 0:
        return value
    if key in GRID_ARGUMENTS:
        return f"{position}: {len(value)} rows"
    return f"[{', '.join(f'{x:g}' for x in value)}]"


def _cross(grid: Any, truth: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """For each combination, its values and their labels."""
    if not isinstance(grid, Mapping) or not all(
        isinstance(values, Sequence | np.ndarray) and not isinstance(values, str) and len(values)
        for values in grid.values()
    ):
        raise InputError("grid must be a dict of non-empty lists, such as {'kappa': [0.5, 2], 'trials': [10, 50]}.")
    for key in grid:
        choose("key of grid", key, [*truth, *GRID_ARGUMENTS])
    for positions in itertools.product(*(range(len(values)) for values in grid.values())):
        chosen = [(key, grid[key][i], i) for key, i in zip(grid, positions, strict=True)]
        yield {key: value for key, value, _ in chosen}, {item[0]: _grid_label(*item) for item in chosen}


def _finished(
    executor: Any, tasks: Iterator[tuple[int, tuple[Any, ...]]]
) -> Generator[tuple[int, Results], None, None]:
    """Each task's scenario and results, as it ends. Whatever is still waiting is cancelled on the way out."""
    pending: dict[Future[Results], int] = {}
    try:
        while True:
            for scenario, arguments in itertools.islice(tasks, MOST_IN_FLIGHT - len(pending)):
                pending[executor.submit(run_batch, *arguments)] = scenario
            if not pending:
                return
            # Successes first, so that they reach the checkpoint before a failure is raised.
            for future in sorted(
                wait(pending, return_when=FIRST_COMPLETED).done, key=lambda f: f.exception() is not None
            ):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def simulation_study(
    X: Any,
    family: str = "binomial",
    *,
    truth: Mapping[str, Any],
    trials: Any = None,
    offset: Any = None,
    link: str | InverseLink | None = None,
    replicates: int = 1000,
    method: str = "mle",
    seed: int = 0,
    fit_family: str | None = None,
    fit_components: int | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    priors: Mapping[str, Any] | None = None,
    level: float = 0.95,
    chains: int = 2,
    draws: int = 500,
    warmup: int | None = None,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Simulate many data sets from `truth`, and fit each.

    Args:
        X: The design matrix (rows, d), as it is: include a column of ones for an intercept.
        family, trials, offset, link: What makes the data, as in `fit`, with numbers or arrays.
        truth: "beta", and the family's other parameters. The length of "pi" is the number of components.
        replicates, seed: A replicate depends only on the seed and its index.
        method: "mle" or "nuts".
        fit_family, fit_components: The model to fit, if it is not the one that made the data.
        grid: Lists of values to cross, under a name in `truth`, "X", "trials", "fit_family" or "fit_components".
        priors, chains, draws, warmup: For NUTS.
        level: Of the intervals.
        batch_size: Replicates in one task, and in one file of the checkpoint. It changes no result.
        executor: A `dask.distributed.Client` or a `concurrent.futures` executor. By default, this machine's
            cores or accelerators.
        checkpoint: A folder for finished batches. The same call resumes from it.
        progress: Show a bar on standard error.
    """
    if not isinstance(truth, Mapping) or not isinstance(priors, Mapping | None):
        raise InputError("truth and priors must be dicts, such as {'beta': [0, 1], 'pi': [0.3, 0.7], 'kappa': 1.5}.")
    check_level(level)
    sampling = None
    if choose("method", method, ("mle", "nuts")) in SAMPLERS:
        warmup = SAMPLERS[method].warmup if warmup is None else whole_number("warmup", warmup, 0)
        sampling = (whole_number("chains", chains, 1), warmup, whole_number("draws", draws, 10))
    elif priors:
        raise InputError("Maximum likelihood uses no priors. Leave them out, or use method='nuts'.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a dask.distributed.Client or a concurrent.futures executor.")
    settings = Settings(method, check_seed(seed), float(level), sampling)
    indices = np.arange(whole_number("replicates", replicates, 1))
    size = None if batch_size is None else whole_number("batch_size", batch_size, 1)

    common = {"X": X, "trials": trials, "fit_family": fit_family, "fit_components": fit_components}
    common |= {"family": family, "offset": offset, "link": link, "priors": sampling and (priors or {})}
    scenarios, labels = [], []
    for values, label in _cross({} if grid is None else grid, truth):
        arguments = common | {key: x for key, x in values.items() if key in GRID_ARGUMENTS}
        scenarios.append(build_scenario(truth={key: values.get(key, x) for key, x in truth.items()}, **arguments))
        labels.append(label)

    store = None if checkpoint is None else Checkpoint(checkpoint, fingerprint(scenarios, settings))
    parts = [store.read(i) if store else [] for i in range(len(scenarios))]
    missing = [np.setdiff1d(indices, joined(done)["replicate"] if done else []) for done in parts]
    sizes = [size or GROUPS_IN_A_BATCH * vmap_width(scenario, settings) for scenario in scenarios]
    batches = ((i, left[k : k + sizes[i]]) for i, left in enumerate(missing) for k in range(0, len(left), sizes[i]))
    tasks = ((i, (scenarios[i], settings, batch, number)) for number, (i, batch) in enumerate(batches))
    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(ThreadPoolExecutor(workers()))
        elif hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        bar = stack.enter_context(progress_bar(sum(map(len, missing)), "Simulating", "fit", progress))
        for i, results in stack.enter_context(closing(_finished(executor, tasks))):
            if store:
                store.write(i, results)
            parts[i].append(results)
            bar.update(len(results["replicate"]))

    cells = [
        Cell(
            label,
            scenario.labels,
            scenario.targets(),
            {name: x[:replicates] for name, x in joined(done).items()},
        )
        for label, scenario, done in zip(labels, scenarios, parts, strict=True)
    ]
    return Study(cells, settings.level)
