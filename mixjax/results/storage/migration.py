"""Upgrade a saved fit from an older format, one format at a time."""

import numpy as np

from mixjax.results.storage.archive import Arrays, Header, under, within


def _from_format_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Format 1 had one formula and no groups. Of an MLE's covariance, it stored only β's block and the diagonal."""
    kept = {name: x for name, x in arrays.items() if not name.startswith(("estimate/", "result/"))}
    kept |= under("values", within("estimate", arrays))
    result = within("result", arrays)
    if header["method"] == "mle":
        errors = result["std_errors"]
        root = result["beta_root"]
        # A fixed value's covariances are known to be 0. The others are not known.
        shape_rows = np.where(errors[len(root) :, None] == 0, 0.0, np.full(root.shape[1], np.nan))
        estimate = {"std_errors": errors, "covariance_factor": np.vstack([root, shape_rows])}
        kept |= under("estimate", estimate | {"degrees_of_freedom": np.inf})
    else:
        kept |= under("posterior", result)
    added = {
        "format": 2,
        "zeros": "none",
        "intervals": "Wald, as saved by mixjax 0.2" if header["method"] == "mle" else "",
        "integration": "",
        "selection": list(within("selection", arrays)),
    }
    return header | added, kept


def _from_format_3(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Format 3 had no marginal likelihood. Of the settings for sampling, it shows the seed and the draws' shape."""
    plan = {"seed": header["seed"]}
    if "posterior/diverging" in arrays:
        chains, draws = arrays["posterior/diverging"].shape
        plan |= {"chains": chains, "draws": draws}
        arrays = arrays | {"posterior/log_evidence": np.full(2, np.nan)}
    return header | {"format": 4, "called": header["method"], "plan": plan}, arrays


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The same fit, in the newest format."""
    if header["format"] == 1:
        header, arrays = _from_format_1(header, arrays)
    if header["format"] == 2:
        # Format 3 only adds what a fit may hold. A clustered fit without its leverage keeps the intervals that it had.
        header = header | {"format": 3}
    if header["format"] == 3:
        header, arrays = _from_format_3(header, arrays)
    return header, arrays
