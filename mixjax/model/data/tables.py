"""The one place where a user's table comes in."""

from typing import Any

import pandas as pd


def read_table(source: Any) -> pd.DataFrame:
    return (
        pd.read_csv(source) if isinstance(source, str) or hasattr(source, "suffix") else pd.DataFrame(source)
    )
