"""What was observed in each row."""

from typing import Any, NamedTuple


class Response(NamedTuple):
    """Float64 arrays (rows,), in NumPy or JAX."""

    y: Any
    trials: Any  # 1 for an outcome that is not a number of successes
    weights: Any  # frequencies

    @property
    def informative(self) -> Any:
        """Which rows add anything to the likelihood."""
        return (self.weights > 0) & (self.trials > 0)
