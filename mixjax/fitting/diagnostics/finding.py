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


def listed(labels: Sequence[str], chosen: np.ndarray) -> str:
    names = [label for label, flag in zip(labels, chosen, strict=False) if flag]
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def judged(record: Record, *findings: Iterable[Finding]) -> Record:
    """Set `converged` and `warnings` on the record: fatal findings first, then the others, then notes on the data."""
    found = sorted((finding for group in findings for finding in group), key=lambda finding: not finding.fatal)
    texts = tuple(finding.text for finding in found)
    return replace(record, converged=not any(f.fatal for f in found), warnings=texts + record.design.notes)
