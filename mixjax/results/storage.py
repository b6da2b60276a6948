"""The saved fit: a zip of `fit.json` and NumPy arrays, with no pickle. docs/saving.md describes the format."""

import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixjax
from mixjax import limits
from mixjax.data.design import Design
from mixjax.distributions.links import InverseLink, Link
from mixjax.distributions.registry import resolve_family
from mixjax.errors import InputError, choose
from mixjax.inference.mcmc.sampling import SAMPLERS
from mixjax.inference.problem import Model
from mixjax.model.specification import build_model, check_components, check_shape_value, coefficient_labels
from mixjax.results.pointwise import mean_of
from mixjax.results.record import Maximum, Posterior, Record, row_labels
from mixjax.runtime.files import atomic_write, check_not_input

FORMAT = 1
HEADER = "fit.json"
MOST_HEADER_BYTES = 2**28


def _fitted_means(model: Model, design: Design, beta: np.ndarray) -> np.ndarray:
    """A few values of a user's link, by which it is recognised. The file cannot hold its code."""
    return mean_of(model, design.rows.X[:32] @ beta + design.rows.offset[:32])


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write the file atomically."""
    check_not_input(path, record.source)
    design, design_arrays = record.design.to_saved()
    model, result = record.model, record.result
    groups = {"design": design_arrays, "estimate": record.estimate, "result": dict(vars(result))}
    groups["draws"] = groups["result"].pop("draws", {})  # type: ignore[attr-defined]
    if model.link.name == "custom":
        groups["link"] = {"means": _fitted_means(model, record.design, record.estimate["beta"])}
    if record.selection is not None:
        table = record.selection.reset_index()
        groups["selection"] = {name: np.array(table[name].tolist()) for name in table}
    arrays = {f"{group}/{name}": np.asarray(x) for group, members in groups.items() for name, x in members.items()}
    arrays["log_likelihood"] = np.array(record.log_likelihood)
    header = {"format": FORMAT, "written_by": f"mixjax {mixjax.__version__}", "design": design}
    header |= {"family": model.family.name, "components": model.components, "link": model.link.name}
    header |= {name: getattr(record, name) for name in ("method", "seed", "fixed", "converged", "warnings")}
    text = json.dumps(header | {"priors": dict(record.priors)}, allow_nan=False).encode()
    _check_size(path, len(text), sum(x.nbytes + 256 for x in arrays.values()))
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _check_size(path: Any, header: int, arrays: int) -> None:
    if header > MOST_HEADER_BYTES or header + arrays > limits.SAVED_FIT_BYTES:
        raise InputError(
            f"The fit in {path} is over the limit of {limits.SAVED_FIT_BYTES // 2**20:,} MiB unpacked, of which "
            f"{MOST_HEADER_BYTES // 2**20} MiB may be text. Fit with fewer draws, or collapse equal rows into "
            "`weights`."
        )


def _read(path: Path) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    """The header, and the arrays by group."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename != HEADER]
        _check_size(path, archive.getinfo(HEADER).file_size, sum(member.file_size for member in members))
        header = json.loads(archive.read(HEADER))
        if header["format"] > FORMAT:
            raise InputError(
                f"{path} has format {header['format']}, from a newer mixjax; this one reads up to {FORMAT}. Upgrade "
                "mixjax."
            )
        groups: dict[str, dict[str, np.ndarray]] = {}
        for member in members:
            group, _, name = member.filename.removesuffix(".npy").partition("/")
            with archive.open(member) as file:
                groups.setdefault(group, {})[name] = np.lib.format.read_array(file, allow_pickle=False)
                # The checksum is verified only at the end of a member.
                _require(not file.read(1), "an array is longer than it says")
    return header, groups


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _shaped(arrays: dict[str, np.ndarray], shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    _require({name: x.shape for name, x in arrays.items()} == shapes, "its arrays do not suit its model")
    _require(
        all(x.dtype == (bool if name == "diverging" else float) for name, x in arrays.items()),
        "an array has the wrong type",
    )
    return arrays


def _missing_link(eta: Any) -> Any:
    raise InputError(
        "This fit used a link of your own, which a file cannot hold. Pass it: mixjax.load(path, link=...)."
    )


def _rebuild(header: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> Record:
    _require(header["format"] == FORMAT, "its format is unknown")
    design, family = Design.from_saved(header["design"], groups["design"]), resolve_family(header["family"])
    custom = header["link"] == "custom"
    model = build_model(
        family,
        check_components(family, header["components"]),
        None if custom else header["link"],
        design.rows.trials,
    )
    model = replace(model, link=Link("custom", _missing_link)) if custom else model
    coefficients = coefficient_labels(model, design.columns)
    d, rows = len(coefficients), len(row_labels(model, coefficients))
    shapes: dict[str, Any] = {"beta": (d,)} | {name: (model.components,) * (name == "pi") for name in model.shape_names}
    estimate, arrays = _shaped(groups["estimate"], shapes), groups["result"]
    if header["converged"]:
        for name in model.shape_names:
            check_shape_value(model, name, estimate[name])
    result: Maximum | Posterior
    if choose("method", header["method"], ["mle", *SAMPLERS]) == "mle":
        result = Maximum(**_shaped(arrays, {"std_errors": (rows,), "beta_root": (d, arrays["beta_root"].shape[1])}))
    else:
        chains, draws = run = arrays["diverging"].shape
        _require(chains > 0 and draws > 1, "it has no draws")
        values = _shaped(groups["draws"], {name: run + shape for name, shape in shapes.items()})
        result = Posterior(
            values, **_shaped(arrays, {"log_likelihood": run, "diverging": run, "diagnostics": (rows, 3)})
        )
    priors, fixed, warnings = header["priors"], header["fixed"], header["warnings"]
    _require(
        design.kind == family.outcome.kind
        and (type(header["converged"]), type(header["seed"]), type(fixed), type(warnings)) == (bool, int, list, list)
        and all(isinstance(text, str) for text in (*priors.values(), *warnings))
        and set(fixed) <= {*coefficients, *model.shape_names},
        "its header is malformed",
    )
    selection = pd.DataFrame(groups["selection"]).set_index("components") if "selection" in groups else None
    return Record(
        design=design,
        model=model,
        method=header["method"],
        seed=header["seed"],
        priors=priors,
        fixed=tuple(fixed),
        estimate=estimate,
        result=result,
        log_likelihood=float(groups["log_likelihood"][""]),
        converged=header["converged"],
        warnings=tuple(warnings),
        selection=selection,
    )


def load(path: str | os.PathLike[str], link: InverseLink | None) -> Record:
    """Read and check a file, which may be damaged or hostile."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        header, groups = _read(file)
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each answer damage with errors of their own
        raise InputError(f"{path} is damaged, or is not a saved mixjax fit ({error}).") from error
    try:
        record = _rebuild(header, groups)
    except Exception as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Save the fit again.") from error
    if link is None:
        return record
    model = build_model(record.model.family, record.model.components, link, record.design.rows.trials)
    means, saved = (
        _fitted_means(model, record.design, record.estimate["beta"]),
        groups.get("link", {}).get("means"),
    )
    if saved is None or saved.shape != means.shape or not np.allclose(means, saved, rtol=1e-9, atol=0):
        raise InputError(
            f"That is not the link that the fit in {path} was made with. Only a link of your own is passed again."
        )
    return replace(record, model=model)
