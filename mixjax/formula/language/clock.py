"""Read times that are numbers, ISO dates or pandas Periods, and count them in whole steps."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

# A time may be this share of a step from its place, as months written as 0.083 of a year are.
SLACK = 0.02
# Dates count in calendar months if none is nearer to the next than the shortest month.
MONTH = 28 * 86_400
# The least gap may be at most so many steps. With more, their common divisor is an accident of rounding.
MAX_SUBDIVISION = 31
QUARTER = re.compile(r"^(\d{4})[- ]?Q([1-4])$")
WEEK_END = re.compile(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")
ZONE = re.compile(r"(?<=:\d\d)[+-]\d\d:?\d\d$")

# From texts to numbers, with NaN for one that it cannot read.
Reader = Callable[[Sequence[str]], np.ndarray]


def is_regular(positions: np.ndarray) -> bool:
    """Whether every gap is a whole multiple of the least."""
    gaps = np.abs(np.diff(positions))
    return bool(
        gaps.min() > 0 and (np.abs((steps := gaps / gaps.min()) - steps.round()) <= SLACK * steps.round()).all()
    )


def _numbers(texts: Sequence[str]) -> np.ndarray:
    return pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)


def _quarters(texts: Sequence[str]) -> np.ndarray:
    return pd.Series(texts, dtype=object).str.extract(QUARTER).to_numpy(float) @ [4, 1]


def _dates(texts: Sequence[str], dropped: Sequence[re.Pattern[str]]) -> pd.DatetimeIndex:
    for pattern in dropped:
        texts = [pattern.sub("", text) for text in texts]
    return pd.to_datetime(pd.Index(texts), format="ISO8601", errors="coerce", utc=True)


def _seconds(dropped: Sequence[re.Pattern[str]], texts: Sequence[str]) -> np.ndarray:
    return np.asarray((_dates(texts, dropped) - pd.Timestamp(0, tz="UTC")).total_seconds(), float)


def _months(dropped: Sequence[re.Pattern[str]], texts: Sequence[str]) -> np.ndarray:
    dates = _dates(texts, dropped)
    return np.asarray(12 * dates.year + dates.month, float)


def _date_reader(texts: Sequence[str], dropped: Sequence[re.Pattern[str]]) -> Reader | None:
    if (dates := _dates(texts, dropped).sort_values()).isna().any():
        return None
    is_sparse = (dates[1:] - dates[:-1]).total_seconds().min() >= MONTH
    return partial(
        _months if is_sparse and (dates.day.nunique() == 1 or dates.is_month_end.all()) else _seconds, dropped
    )


def reader_for(texts: Sequence[str], reads_periods: bool = True) -> Reader | None:
    """The way to read all of these distinct times, if there is one."""
    for reader in (_numbers, _quarters)[: 1 + reads_periods]:
        if np.isfinite(reader(texts)).all():
            return reader
    dropped = [WEEK_END] * reads_periods
    universal = _date_reader(texts, dropped)
    if universal is None or not ZONE.search(texts[0]) or is_regular(np.sort(universal(texts))):
        return universal
    # Where the clocks change, hours are evenly spaced in universal time, and days in local time.
    local = _date_reader(texts, [*dropped, ZONE])
    return local if local is not None and is_regular(np.sort(local(texts))) else universal


class Clock:
    """Counts steps from the first of some distinct times. It raises ValueError if they have no common step."""

    def __init__(self, texts: Sequence[str]) -> None:
        if (reader := reader_for(texts)) is None:
            raise ValueError(
                f"the times, such as {texts[0]!r}, are not all numbers, ISO dates or pandas Periods. Number them, or "
                "convert them with pd.to_datetime."
            )
        self.read = reader
        times = np.unique(reader(texts))
        gaps, self.origin = np.diff(times), times[0]
        if len(gaps) and is_regular(times):
            self.step = np.ptp(times) / (gaps / gaps.min()).round().sum()
        elif len(gaps) and (gaps % 1 == 0).all() and gaps.max() < 2**53:
            self.step = float(np.gcd.reduce(gaps.astype(np.int64)))
        else:
            self.step = np.nan
        if np.isnan(self.steps(texts)).any() or self.step * MAX_SUBDIVISION < gaps.min():
            raise ValueError(
                "the times are not a whole number of steps apart. Round them to a common step, such as a day, or "
                "number them."
            )

    def steps(self, texts: Sequence[str]) -> np.ndarray:
        """Whole numbers, or NaN for a time that cannot be read or lies between two steps."""
        steps = (self.read(texts) - self.origin) / self.step
        return np.where(np.abs(steps - steps.round()) <= 5 * SLACK, steps.round(), np.nan)
