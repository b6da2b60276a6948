"""A warning, and a fit's verdict from its warnings."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixjax.results.record import Record

MAX_LISTED = 6


class Finding(NamedTuple):
    text: str
    fatal: bool = False  # the fit does not count as converged


def listed(labels: Sequence[str], chosen: np.ndarray) -> str:
    names = [label for label, flag in zip(labels, chosen, strict=False) if flag]
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def judged(record: Record, *findings: Iterable[Finding]) -> Record:
    """The record with its warnings, the most serious first, and then the notes on its data."""
    found = sorted((finding for group in findings for finding in group), key=lambda finding: not finding.fatal)
    texts = tuple(finding.text for finding in found)
    return replace(record, converged=not any(f.fatal for f in found), warnings=texts + record.design.notes)
