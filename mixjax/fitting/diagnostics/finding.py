"""A diagnostic warning, and how a fit's warnings decide whether it counts as converged."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixjax.analysis.record import Record

MAX_LISTED = 6


class Finding(NamedTuple):
    text: str
    fatal: bool = False  # if true, the fit does not count as converged
    is_of_mean: bool = False  # a wrong mean can cause most other findings, so it comes before them


def listed(labels: Sequence[str], chosen: np.ndarray) -> str:
    names = [label for label, flag in zip(labels, chosen, strict=False) if flag]
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def judged(record: Record, *findings: Iterable[Finding]) -> Record:
    """Set `converged` and `warnings`: fatal findings first, then those of the mean, the rest, and the data's notes."""
    found = sorted((finding for group in findings for finding in group), key=lambda x: (not x.fatal, not x.is_of_mean))
    texts = tuple(finding.text for finding in found)
    return replace(record, converged=not any(f.fatal for f in found), warnings=texts + record.design.notes)
