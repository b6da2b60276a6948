"""`mixjax.simulation_study`: cross the grid, cut it into batches, and hand them to an executor."""

import itertools
import os
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mixjax import limits
from mixjax.analysis.record import Record
from mixjax.errors import InputError, check_level, choose, whole_number
from mixjax.families.links import InverseLink
from mixjax.fitting.allowed_methods import check_method
from mixjax.inference.execute import is_compiled
from mixjax.inference.method import Plan
from mixjax.inference.point.estimators import MLE, check_covariance
from mixjax.inference.registry import METHODS
from mixjax.inference.replicates import ROOM
from mixjax.model.specification import check_seed
from mixjax.regression.call import checked_plan
from mixjax.results.fit import Fit
from mixjax.runtime.devices import as_worker, in_float64, on_accelerator, workers
from mixjax.runtime.progress import progress_bar, showing
from mixjax.selection.selection import Selection
from mixjax.simulation import pilot, sources
from mixjax.simulation.batch import Results, Settings, joined, run_batch, with_current_limits
from mixjax.simulation.checkpoint import MARKER, Checkpoint
from mixjax.simulation.scenario import Scenario, build_scenario
from mixjax.simulation.study import Cell, Study
from mixjax.simulation.truths import KINDS, Truths

GRID_ARGUMENTS = ("X", "trials", "copies", "fit_family", "fit_components")
# On a CPU, a default batch has about this many rows in all, within these limits on its replicates. Posteriors, and fits
# that Python drives, take the least.
BATCH_ROWS = 2**14
BATCH_SIZES = (8, 128)
# Enough to keep a large cluster busy, without holding every task of a huge study at once.
MAX_IN_FLIGHT = 1000


def _grid_label(key: str, value: Any, position: int) -> Any:
    """How a grid's value appears in a table."""
    if np.ndim(value) == 0:
        return value
    if key in GRID_ARGUMENTS:
        return f"{position}: {len(value)} rows"
    return f"[{', '.join(f'{x:g}' for x in value)}]"


def _cross(grid: Any, keys: Sequence[str]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """For each combination, its values and their labels."""
    if not isinstance(grid, Mapping) or not all(
        isinstance(values, Sequence | np.ndarray) and not isinstance(values, str) and len(values)
        for values in grid.values()
    ):
        raise InputError("grid must be a dict of non-empty lists, such as {'kappa': [0.5, 2], 'trials': [10, 50]}.")
    for key in grid:
        choose("key of grid", key, keys)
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
            for scenario, arguments in itertools.islice(tasks, MAX_IN_FLIGHT - len(pending)):
                pending[executor.submit(*arguments)] = scenario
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


@in_float64
def _batch_size(scenario: Scenario, settings: Settings, count: int) -> int:
    """For `count` replicates. An accelerator's batches are of one size, so that they share one program."""
    if not is_compiled(scenario.problem, replicated=True):
        return BATCH_SIZES[0]
    if on_accelerator():
        return max(-(-count // max(-(-count // ROOM), workers())), 1)
    return BATCH_SIZES[0] if settings.sampling else int(np.clip(BATCH_ROWS // len(scenario.rows.y), *BATCH_SIZES))


def _run(
    scenarios: Sequence[Scenario],
    settings: Settings,
    replicates: int,
    batch_size: int | None,
    executor: Any,
    store: Checkpoint | None,
    shown: bool,
) -> list[Results]:
    """Each scenario's results, from the checkpoint where it has them."""
    parts = [store.read(i) if store else [] for i in range(len(scenarios))]
    if store and store.is_current:
        parts = [[with_current_limits(scenarios[i], settings, x) for x in done] for i, done in enumerate(parts)]
    missing = [np.setdiff1d(np.arange(replicates), joined(done)["replicate"] if done else []) for done in parts]
    if store:
        store.check_extends(missing)
    is_local = executor is None
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)

    def size(scenario: Scenario, count: int) -> int:
        """It depends on the device that does the work, so a worker is asked."""
        if is_local or not count:
            return _batch_size(scenario, settings, count)
        return int(executor.submit(_batch_size, scenario, settings, count).result())

    sizes = [batch_size or size(scenario, len(left)) for scenario, left in zip(scenarios, missing, strict=True)]
    batches = ((i, left[k : k + sizes[i]]) for i, left in enumerate(missing) for k in range(0, len(left), sizes[i]))
    tasks = (
        (i, (as_worker(run_batch, number) if is_local else run_batch, scenarios[i], settings, batch, shown))
        for number, (i, batch) in enumerate(batches)
    )
    with ExitStack() as stack:
        if is_local:
            executor = stack.enter_context(ThreadPoolExecutor(workers()))
        bar = stack.enter_context(progress_bar(sum(map(len, missing)), "Simulating", "fit"))
        for i, results in stack.enter_context(closing(_finished(executor, tasks))):
            if store:
                store.write(i, results)
            parts[i].append(results)
            bar.update(len(results["replicate"]))
    return [{name: x[:replicates] for name, x in joined(done).items()} for done in parts]


def _settings(method: str, seed: int, level: float, chains: int, warmup: int | None, draws: int) -> Settings:
    check_level(level)
    sampling = None
    chosen: Any = METHODS[choose("method", method, [name for name, each in METHODS.items() if each.in_studies])]
    if chosen.uses_priors:
        plan = checked_plan(Plan(chains, whole_number("draws", draws, 10), warmup), chosen)
        sampling = (plan.chains, chosen.warmup if plan.warmup is None else plan.warmup, int(draws))
    return Settings(method, check_seed(seed), float(level), sampling)


def _check_pilot(record: Record, checkpoint: str | os.PathLike[str] | None) -> None:
    """Refuse a fit with clusters, unless its study was begun by an earlier version. Warn of a wrong variance."""
    clusters = pilot.unmodelled_clusters(record)
    if clusters and (checkpoint is None or not (Path(checkpoint).expanduser() / MARKER).is_file()):
        raise InputError(clusters)
    if text := clusters or pilot.unmodelled_dispersion(record):
        warnings.warn(text, stacklevel=4)


@in_float64
def simulation_study(
    X: Any,
    family: str | None = None,
    *,
    truth: Mapping[str, Any] | Literal["posterior", "prior"] | None = None,
    trials: Any = None,
    offset: Any = None,
    link: str | InverseLink | None = None,
    copies: int = 1,
    replicates: int = 1000,
    method: str | None = None,
    seed: int = 0,
    fit_family: str | None = None,
    fit_components: int | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    priors: Mapping[str, Any] | None = None,
    level: float = 0.95,
    covariance: Literal["model", "sandwich", "hessian"] = "model",
    chains: int = 2,
    draws: int = 500,
    warmup: int | None = None,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Simulate many data sets from a known truth, and fit each.

    Args:
        X: A fit, whose model, design and estimates make the data, with new group effects each time. A fit with
            `cluster` is refused: give the clusters a group term. Or a design matrix (rows, d), as it is: include a
            column of ones for an intercept.
        family: With a matrix, the family that makes the data. It is "binomial" by default.
        truth: With a matrix, "beta" and the family's other parameters; the length of "pi" is the number of
            components. With a fit, any values to replace, under a row's name in its summary, or a block's such as "pi".
            One number for "sd" sets every group SD. Or "posterior" or "prior", to draw a truth for each replicate from
            the fit's. The rate of rejection is then the assurance, and the truths' ranks check the calibration.
        trials: A Binomial's trials, as a number or an array.
        offset: With a matrix, a number or an array.
        link: With a matrix, the link, as in `fit`.
        copies: Make the design this many times as large. Each copy has groups of its own.
        replicates: Data sets for each scenario.
        method: "mle", "quasi", "nuts", "importance" or "rwmh". By default it is "mle", or "quasi" for a fit that was.
        seed: A replicate depends only on this and its number.
        fit_family: The family to fit, if it is not the one that made the data.
        fit_components: The same for the number of components.
        grid: Lists of values to cross, under a name that `truth` takes, "X", "trials", "copies", "fit_family" or
            "fit_components".
        priors: For a posterior, as in `fit`. A fit's own priors are carried over only with truth="prior", where these
            replace them, for the truth too.
        level: Of the intervals.
        covariance: How the standard errors are made, as in `Fit.summary`. "hessian" is the quickest.
        chains: For MCMC, the number of chains. Importance sampling takes `chains` times `draws` in all.
        draws: For each chain.
        warmup: Draws for each chain to tune on.
        batch_size: Replicates in one task, and in one file of the checkpoint. It changes no result.
        executor: A `dask.distributed.Client` or a `concurrent.futures` executor. By default, this machine's
            cores or accelerators.
        checkpoint: A folder for finished batches. The same call resumes from it.
        progress: Say on standard error when something compiles, and show a bar.

    Returns:
        The study. Its `summary()` has the bias, coverage and power of each parameter.

    Example:
        >>> import mixjax
        >>> fit = mixjax.fit("y ~ x", {"y": [1, 4, 2, 7], "x": [0, 1, 0, 1]}, "poisson", components=1, method="mle")
        >>> power = mixjax.simulation_study(fit, truth={"x": 3.0}, replicates=50).summary().rejection
        >>> float(power["x"])
        1.0
    """
    if isinstance(X, Selection):
        raise InputError(
            "A selection averages several models, and a study needs one as its truth. Pass one of its candidates, "
            f"such as selection.fits[{X.table.index[0]!r}]."
        )
    record = X._record if isinstance(X, Fit) else None
    drawn = choose("truth", truth, KINDS) if isinstance(truth, str) else None
    if drawn and not record:
        raise InputError(f"truth={drawn!r} needs a fit in place of the matrix. Make one, perhaps with prior_only=True.")
    truth = None if isinstance(truth, str) else truth
    if not isinstance({} if record and truth is None else truth, Mapping) or not isinstance(priors, Mapping | None):
        raise InputError("truth and priors must be dicts, such as {'beta': [0, 1], 'pi': [0.3, 0.7], 'kappa': 1.5}.")
    usual = (record.method if record and not record.method.uses_priors else MLE).name
    settings = _settings(usual if method is None else method, seed, level, chains, warmup, draws)
    kind = check_covariance(covariance, settings.estimator, bool(record and record.design.groupings))
    settings = replace(settings, covariance=kind)
    if priors and settings.sampling is None and drawn != "prior":
        raise InputError("Maximum likelihood and quasi-likelihood use no priors. Leave them out, or use method='nuts'.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a dask.distributed.Client or a concurrent.futures executor.")
    whole_number("replicates", replicates, 1, limits.REPLICATES)
    size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    keys = [*(truth or {}), *GRID_ARGUMENTS]
    if record:
        if any(argument is not None for argument in (family, offset, link)):
            raise InputError("A fit brings its own family, offset and link. Leave them out, or pass `fit_family`.")
        pilot.check_sampling(record)
        check_method(record.design, record.model, settings.estimator)
        keys = [*sources.truth_names(record.layout), *GRID_ARGUMENTS[1:]]

    truths, inherited = None, None
    if record and drawn == "prior":
        (truths, inherited), priors = sources.from_priors(record, priors), None
    elif record and drawn:
        truths = Truths.of_posterior(record)

    def scenario(values: Mapping[str, Any]) -> Scenario:
        given = {"X": X, "trials": trials, "copies": copies, "fit_family": fit_family, "fit_components": fit_components}
        given |= {key: x for key, x in values.items() if key in GRID_ARGUMENTS}
        true = dict(truth or {}) | {key: x for key, x in values.items() if key not in GRID_ARGUMENTS}
        if record:
            source = sources.from_fit(record, true, given["trials"], truths)
        else:
            source = sources.from_matrix(given["X"], family or "binomial", true, given["trials"], offset, link)
        fixed = record.fixed if record else ()
        return build_scenario(
            sources.copied(source, given["copies"]),
            given["fit_family"],
            given["fit_components"],
            fixed,
            priors,
            inherited,
        )

    with showing(progress):
        crossed = list(itertools.islice(_cross({} if grid is None else grid, keys), limits.SCENARIOS + 1))
        if len(crossed) > limits.SCENARIOS:
            raise InputError(f"The grid has over {limits.SCENARIOS:,} combinations, which is the limit. Give it fewer.")
        whole_number("replicates times the grid's combinations", replicates * len(crossed), 1, limits.REPLICATES)
        scenarios = [scenario(values) for values, _ in crossed]
        if record and drawn != "prior" and not record.call.plan.prior_only:
            _check_pilot(record, checkpoint)
        store = None if checkpoint is None else Checkpoint(checkpoint, scenarios, settings)
        results = _run(scenarios, settings, replicates, size, executor, store, progress)
    cells = [
        Cell(labels, each.layout.labels, each.layout.n_coefficients, each.targets(), found)
        for (_, labels), each, found in zip(crossed, scenarios, results, strict=True)
    ]
    return Study(cells, settings.level)
