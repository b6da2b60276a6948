"""Format 4: a record as a header and named arrays. Every name that a file uses is written here, and never changes."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

import mixjax
from mixjax.analysis.point.estimate import Estimate, GroupEstimates
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.analysis.uncertainty import Uncertainty
from mixjax.errors import InputError
from mixjax.families import zeros
from mixjax.families.links import CUSTOM, Link
from mixjax.families.registry import resolve_family
from mixjax.formula.design import Design
from mixjax.inference.method import Plan
from mixjax.inference.point.covariance.leverage import Leverage
from mixjax.inference.registry import METHODS
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.specification import build_model, check_components, single_names
from mixjax.regression.call import checked_plan
from mixjax.regression.specification import call_of, layout_of
from mixjax.results.storage.archive import Arrays, Header, require, under, within

FORMAT = 4
ZEROS = {
    "none": None,
    "inflated": zeros.INFLATED,
    "marginalized": zeros.MARGINALIZED,
    "hurdle": zeros.HURDLE,
    "truncated": zeros.TRUNCATED,
}
N_DIAGNOSTICS = 3


def _encode_result(result: Uncertainty) -> tuple[str, Arrays]:
    """How its intervals were made, and its arrays."""
    if isinstance(result, Posterior):
        return "", {
            "posterior/log_evidence": np.array([result.log_evidence, result.log_evidence_error], float),
            "posterior/log_likelihood": np.asarray(result.log_likelihood, float),
            "posterior/diverging": np.asarray(result.diverging, bool),
            "posterior/diagnostics": np.asarray(result.diagnostics, float),
            **under("draws", result.draws),
            **under("statistics", {name: np.asarray(x, float) for name, x in result.statistics.items()}),
            **{f"groups/{number}/draws": np.asarray(x, np.float32) for number, x in enumerate(result.effects)},
        }
    assert isinstance(result, Estimate)
    arrays = {
        "estimate/std_errors": result.std_errors,
        "estimate/covariance_factor": result.covariance_factor,
        "estimate/degrees_of_freedom": np.array(result.degrees_of_freedom, float),
    }
    if (leverage := result.leverage) is not None:
        members = {"root": leverage.root, "values": leverage.values, "axes": leverage.axes}
        members |= {"kurtosis": leverage.kurtosis, "cluster": leverage.cluster.astype(np.int64)}
        arrays |= under("leverage", members)
    for number, own in enumerate(result.groups):
        members = {"mean": own.mean, "covariance": own.covariance, "sensitivity": own.sensitivity}
        members |= {} if own.following is None else {"following": own.following}
        arrays |= under(f"groups/{number}", members)
    return result.intervals, arrays


def encode(record: Record) -> tuple[Header, Arrays]:
    """The record as a header of strict JSON, and arrays that hold no Python objects."""
    model = record.model
    design, design_arrays = record.design.to_saved()
    selection = {} if record.selection is None else dict(record.selection.reset_index().items())
    intervals, result = _encode_result(record.result)
    header = {
        "format": FORMAT,
        "written_by": f"mixjax {mixjax.__version__}",
        "design": design,
        "family": model.family.name,
        "components": model.components,
        "link": model.link.name,
        "zeros": next(name for name, modifier in ZEROS.items() if modifier == model.zeros),
        "method": record.method.name,
        "called": record.call.method.name,
        "plan": asdict(record.call.plan),
        "priors": dict(record.priors),
        "fixed": list(record.fixed),
        "converged": bool(record.converged),
        "warnings": list(record.warnings),
        "intervals": intervals,
        "integration": record.integration,
        "selection": list(selection),
    }
    return header, {
        **under("design", design_arrays),
        **under("values", record.values),
        "log_likelihood": np.array(record.log_likelihood, float),
        **result,
        **({"smoothness": record.smoothness} if len(record.smoothness) else {}),
        **under("selection", {name: column.tolist() for name, column in selection.items()}),
    }


def _array(arrays: Arrays, name: str, shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    require(arrays[name].shape == shape and arrays[name].dtype == dtype, f"its array {name} does not suit its model")
    return arrays[name]


def _values(arrays: Arrays, folder: str, layout: Layout, batch: tuple[int, ...]) -> Arrays:
    require(set(within(folder, arrays)) == set(layout.slices), "its parameters are not its model's")
    shapes = {block.name: () if block.is_scalar else (len(block.labels),) for block in layout.blocks}
    return {name: _array(arrays, f"{folder}/{name}", batch + shape) for name, shape in shapes.items()}


def _missing_link(eta: Any) -> Any:
    raise InputError(
        "This fit used a link of your own, which a file cannot hold. Pass it: mixjax.load(path, link=...)."
    )


def _decode_model(header: Header, design: Design) -> Model:
    family = resolve_family(header["family"])
    is_custom = header["link"] == CUSTOM
    require(isinstance(header["link"], str) and header["components"] is not None, "its model is malformed")
    model = build_model(
        family,
        check_components(family, header["components"]),
        None if is_custom else header["link"],
        ZEROS[header["zeros"]],
        "dispersion" in design.predictors,
        design.recipe.formulas.dispersion_slope,
    )
    require(
        design.kind is family.outcome and set(model.predictors) == set(design.predictors),
        "its formulas do not suit its model",
    )
    return replace(model, link=Link(CUSTOM, _missing_link, None, _missing_link)) if is_custom else model


def _decode_leverage(arrays: Arrays, n_rows: int, freedom: float, strata: int) -> Leverage:
    n_axes, width = arrays["leverage/axes"].shape
    cluster = _array(arrays, "leverage/cluster", (n_axes,), np.int64)
    is_counted = cluster.min() >= 0 and cluster.max() < freedom + strata and freedom < n_axes
    require(is_counted, "its clusters do not suit its degrees of freedom")
    shapes = {"root": (n_rows, width), "values": (n_axes,), "axes": (n_axes, width), "kurtosis": (n_axes,)}
    members = {name: _array(arrays, f"leverage/{name}", shape) for name, shape in shapes.items()}
    return Leverage(**members, cluster=cluster)


def _decode_result(header: Header, arrays: Arrays, layout: Layout, strata: int) -> Estimate | Posterior:
    n_rows = len(layout.labels)
    sizes = [(len(grouping.levels), len(grouping.columns)) for grouping in layout.groupings]
    if METHODS[header["method"]].uses_priors:
        chains, draws = run = arrays["posterior/diverging"].shape
        require(chains > 0 and draws > 1, "it has no draws")
        evidence, error = _array(arrays, "posterior/log_evidence", (2,)).tolist()
        return Posterior(
            statistics={name: _array(arrays, f"statistics/{name}", run) for name in within("statistics", arrays)},
            log_evidence=evidence,
            log_evidence_error=error,
            draws=_values(arrays, "draws", layout, run),
            log_likelihood=_array(arrays, "posterior/log_likelihood", run),
            diverging=_array(arrays, "posterior/diverging", run, bool),
            diagnostics=_array(arrays, "posterior/diagnostics", (n_rows, N_DIAGNOSTICS)),
            effects=tuple(_array(arrays, f"groups/{k}/draws", run + size, np.float32) for k, size in enumerate(sizes)),
        )
    n_axes = arrays["estimate/covariance_factor"].shape[1]
    freedom = float(_array(arrays, "estimate/degrees_of_freedom", ()))
    require(freedom > 0 or not header["converged"], "its degrees of freedom are not positive")
    groups = tuple(
        GroupEstimates(
            mean=_array(arrays, f"groups/{number}/mean", (levels, q)),
            covariance=_array(arrays, f"groups/{number}/covariance", (levels, q, q)),
            sensitivity=_array(arrays, f"groups/{number}/sensitivity", (levels, q, n_axes)),
            following=_array(arrays, f"groups/{number}/following", (levels,))
            if layout.groupings[number].positions
            else None,
        )
        for number, (levels, q) in enumerate(sizes)
    )
    return Estimate(
        std_errors=_array(arrays, "estimate/std_errors", (n_rows,)),
        covariance_factor=_array(arrays, "estimate/covariance_factor", (n_rows, n_axes)),
        degrees_of_freedom=freedom,
        intervals=header["intervals"],
        groups=groups,
        leverage=_decode_leverage(arrays, n_rows, freedom, strata) if within("leverage", arrays) else None,
    )


def _check_header(header: Header, layout: Layout) -> None:
    types = {"converged": bool, "plan": dict, "fixed": list, "warnings": list, "priors": dict, "selection": list}
    require(all(type(header[name]) is kind for name, kind in types.items()), "its header is malformed")
    require(header["method"] in METHODS and header["called"] in METHODS, "its method is unknown")
    texts = (*header["priors"].values(), *header["warnings"], header["intervals"], header["integration"])
    require(all(isinstance(text, str) for text in texts), "its header is malformed")
    require(set(header["fixed"]) <= set(single_names(layout)), "it fixes an unknown parameter")


def _check_ranges(layout: Layout, values: Mapping[str, np.ndarray]) -> None:
    low, high = layout.ranges
    rows = layout.flatten(values)
    require((np.isfinite(rows) & (rows >= low) & (rows <= high)).all(), "an estimate is outside its range")
    require(np.isclose(np.sum(values.get("pi", 1.0)), 1), "its weights do not sum to 1")


def decode(header: Header, arrays: Arrays) -> Record:
    """The inverse of `encode`. Damaged or hostile input may raise an exception of any type."""
    require(header["format"] == FORMAT, "its format is unknown")
    design = Design.from_saved(header["design"], within("design", arrays))
    model = _decode_model(header, design)
    layout = layout_of(model, design)
    _check_header(header, layout)
    values = _values(arrays, "values", layout, ())
    if header["converged"]:
        _check_ranges(layout, values)
    selection = {name: arrays[f"selection/{name}"] for name in header["selection"]}
    n_smooths = len(design.recipe.smooths)
    by_label = dict(zip(layout.labels, layout.flatten(values), strict=True)) | {"pi": values.get("pi")}
    call = call_of(
        design,
        model,
        components="auto" if selection else model.components,
        fixed={name: by_label[name] for name in header["fixed"]},
        method=METHODS[header["called"]],
        plan=checked_plan(Plan(**header["plan"]), METHODS[header["called"]]),
    )
    return Record(
        call=call,
        smoothness=_array(arrays, "smoothness", (n_smooths, 2)) if n_smooths else np.empty((0, 2)),
        design=design,
        model=model,
        method=METHODS[header["method"]],
        priors=header["priors"],
        values=values,
        result=_decode_result(header, arrays, layout, design.rows.response.n_strata),
        log_likelihood=float(_array(arrays, "log_likelihood", ())),
        converged=header["converged"],
        warnings=tuple(header["warnings"]),
        integration=header["integration"],
        selection=pd.DataFrame(selection).set_index("components") if selection else None,
    )
