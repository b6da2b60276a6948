"""Store a recipe and its rows as JSON and NumPy arrays. Files written by mixjax 0.2 have no "model" entry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixjax.families.outcomes import OUTCOMES
from mixjax.formula.arguments import complete_rows, with_declared_times
from mixjax.formula.checks import check_rows
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.request import Request, read_request
from mixjax.formula.language.scope import EDITION, Scope
from mixjax.formula.outcome import learn_levels
from mixjax.formula.recipe import Recipe, evaluate_sum
from mixjax.model.response import LEFT, RIGHT, Response, Survey
from mixjax.model.rows import Rows
from mixjax.tables.serialization import restore_frame, store_frame

_MODEL_OF_0_2 = {"edition": 1, "extras": {}, "dispersion_intercept": True, "cluster": None, "kept": None}
# Relative tolerance between a saved matrix and the recomputed one, since log and exp vary between machines.
_TOLERANCE = 1e-8


def save_rows(recipe: Recipe, rows: Rows) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {"y": rows.y, "trials": rows.trials, "offset": rows.offset, "weights": rows.weights}
    arrays |= {_matrix_key(key): predictor.X for key, predictor in rows.predictors.items()}
    if rows.cluster is not None:
        arrays["cluster"] = rows.cluster
    if rows.response.censoring is not None:
        arrays["censoring"] = rows.response.censoring
    if (survey := rows.response.survey) is not None:
        # The frequencies stay whole numbers, and say which rows the formulas' transforms learn from.
        arrays |= {"weights": rows.informative * 1.0, "sampling_weights": rows.weights}
        arrays |= {"stratum": survey.stratum.astype(np.int64), "stratum_size": survey.stratum_size.astype(np.int64)}
    request = recipe.request
    meta = {
        "formula": request.formula,
        "names": request.names,
        "arguments": request.arguments,
        "frame": store_frame(recipe.scope.table, arrays),
        "model": {
            "edition": recipe.scope.edition,
            "extras": request.extras,
            "dispersion_intercept": request.dispersion_intercept,
            "cluster": request.cluster,
            "kept": recipe.kept,
            "plain_logicals": [key for key, coding in recipe.codings.items() if coding.numeric_logicals],
        },
    }
    return meta, arrays


def restore_rows(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> tuple[Recipe, Rows]:
    """The inverse of `save_rows`. Input that is damaged or hostile raises an exception of any kind."""
    model = meta.get("model", _MODEL_OF_0_2)
    _require(model["edition"] in range(1, EDITION + 1), "its formulas follow unknown rules")
    request = Request(
        meta["formula"],
        list(meta["names"]),
        dict(meta["arguments"]),
        dict(model["extras"]),
        bool(model["dispersion_intercept"]),
        model["cluster"],
    )
    _require(set(request.extras) <= {"zero", "dispersion"}, "it has an unknown formula")
    formulas = read_request(request, {})
    saved = restore_frame(meta["frame"], arrays)
    frame = complete_rows(saved, formulas.used, {}, formulas.expressions(), None, clean=False).frame
    frame = with_declared_times(frame, saved, formulas, clean=False)
    values = {key: _floats(arrays[key], (len(frame),)) for key in ("y", "trials", "offset", "weights")}
    check_rows(frame, OUTCOMES[meta["kind"]], dict(values), {key: key for key in values})
    scope = Scope(frame, weights=values["weights"], edition=model["edition"])
    if OUTCOMES[meta["kind"]].has_trials and "trials" not in formulas.sources and scope.exact_labels:
        learn_levels(scope, formulas.sources["y"][0])
    informative = (values["weights"] > 0) & (values["trials"] > 0)
    binary = model.get("plain_logicals", [])
    codings = {key: Coding(side.terms, scope, key in binary) for key, side in formulas.sides.items()}
    recipe = Recipe(request, formulas, scope, informative, codings)
    # Evaluate the offset and the trials, so that any transforms in them learn their state from the fitted rows.
    evaluate_sum(scope, [*formulas.sources.get("offset", []), *formulas.sources.get("trials", [])])
    matrices = recipe.matrices(scope)
    if model["kept"] is not None:
        for key, X in matrices.items():
            recipe.leave_out(key, X, [j for j in recipe.kept[key] if j not in model["kept"][key]])
    predictors = recipe.predictors(scope, matrices, values["offset"], recipe.codes(scope))
    for key, predictor in predictors.items():
        X = _floats(arrays[_matrix_key(key)], predictor.X.shape)
        _require((np.abs(X - predictor.X) <= _TOLERANCE * np.abs(X).max(axis=0)).all(), "its table and arrays differ")
        predictor.X[:] = X
    cluster = arrays.get("cluster")
    if cluster is not None:
        _require(cluster.shape == (len(frame),) and cluster.dtype == np.int64, "its clusters are malformed")
        _require(cluster.min() == 0 < cluster.max() < len(frame), "its clusters are out of range")
    return recipe, Rows(predictors, _response(values, arrays), frame.index, cluster)


def _response(values: Mapping[str, np.ndarray], arrays: Mapping[str, np.ndarray]) -> Response:
    response, shape = Response(values["y"], values["trials"], values["weights"]), values["y"].shape
    if "censoring" in arrays:
        _require(np.isin(arrays["censoring"], (LEFT, 0, RIGHT)).all(), "its censoring is malformed")
        response = response._replace(censoring=_floats(arrays["censoring"], shape))
    if "sampling_weights" in arrays:
        weights, survey = _floats(arrays["sampling_weights"], shape), Survey(arrays["stratum"], arrays["stratum_size"])
        _require(all(x.shape == shape and x.dtype == np.int64 for x in survey), "its strata are malformed")
        _require(
            weights.min() >= 0 and survey.stratum_size.min() > 1 and "cluster" in arrays, "its survey is malformed"
        )
        response = response._replace(weights=weights, survey=survey)
    return response


def _matrix_key(predictor: str) -> str:
    return "X" if predictor == "beta" else f"X_{predictor}"


def _floats(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    _require(array.shape == shape and array.dtype == np.float64 and np.isfinite(array).all(), "an array is malformed")
    return array


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
