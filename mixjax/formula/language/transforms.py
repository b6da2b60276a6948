"""Summary statistics, scaling and polynomial bases, learnt from values with frequency weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mixjax.formula.language.options import Quantiles


@dataclass(frozen=True)
class TrainingValues:
    """Values with positive frequency weights. Each statistic treats a value of weight w as w repeats."""

    x: np.ndarray
    weights: np.ndarray

    def mean(self) -> float:
        return float(np.average(self.x, weights=self.weights))

    def mean_square(self, centre: float, ddof: float) -> float:
        return float(np.sum(self.weights * (self.x - centre) ** 2) / (self.weights.sum() - ddof))

    def quantiles(self, probabilities: Any) -> np.ndarray:
        """Linear between order statistics: the default of R and NumPy."""
        levels = np.asarray(probabilities, float)
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError("probabilities must lie between 0 and 1.")
        order = np.argsort(self.x)
        counts = np.cumsum(self.weights[order])
        ranks = levels * (counts[-1] - 1)
        below = self.x[order[np.searchsorted(counts, np.floor(ranks), "right")]]
        above = self.x[order[np.searchsorted(counts, np.ceil(ranks), "right")]]
        return below + (ranks % 1) * (above - below)

    def cut_points(self, option: Any) -> np.ndarray:
        """Knots or breaks, given as numbers or as quantiles."""
        return self.quantiles(option.probabilities) if isinstance(option, Quantiles) else np.array(option, float)


def summarise(function: str, sample: TrainingValues, options: dict[str, Any]) -> float:
    match function:
        case "mean":
            return sample.mean()
        case "min":
            return float(sample.x.min())
        case "max":
            return float(sample.x.max())
        case "var":
            return sample.mean_square(sample.mean(), 1)
        case "sd" | "std":
            return sample.mean_square(sample.mean(), 1 if function == "sd" else 0) ** 0.5
        case "median":
            return float(sample.quantiles(0.5))
    if not isinstance(options.get("probs"), int | float):
        raise ValueError("give one probability, as in quantile(x, 0.9).")
    return float(sample.quantiles(options["probs"]))


class Scaling:
    """center(), R's scale() and patsy's standardize(). Each option is a flag, or the number to use."""

    def __init__(self, function: str, sample: TrainingValues, options: dict[str, Any]) -> None:
        centre = options.get("center", True)
        spread = options.get("scale", options.get("rescale", function != "center"))
        self.centre = sample.mean() if centre is True else float(centre)
        if spread is True:
            ddof = options.get("ddof", 1 if function == "scale" else 0)
            self.spread = np.sqrt(sample.mean_square(self.centre, ddof))
        else:
            self.spread = 1.0 if spread is False else float(spread)
        if self.spread == 0:
            raise ValueError("its column is constant. Remove it.")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.spread


class Polynomial:
    """Orthonormal polynomials by Stieltjes' recurrence, p[k+1] = (x - a[k])·p[k] - b[k]·p[k-1], or raw powers."""

    def __init__(self, sample: TrainingValues, options: dict[str, Any], check_degree: bool) -> None:
        self.degree = options.get("degree", 1)
        self.raw = bool(options.get("raw"))
        self.shifts: list[float] = []
        self.ratios = [0.0]
        self.squares = [sample.weights.sum()]
        if self.raw:
            return
        if check_degree and (distinct := len(np.unique(sample.x))) <= self.degree:
            raise ValueError(f"its column has {distinct} distinct value(s), so the degree must be under {distinct}.")
        previous = np.zeros_like(sample.x)
        current = np.ones_like(sample.x)
        for k in range(self.degree):
            self.shifts.append(np.sum(sample.weights * sample.x * current**2) / self.squares[k])
            previous, current = current, (sample.x - self.shifts[k]) * current - self.ratios[k] * previous
            self.squares.append(np.sum(sample.weights * current**2))
            self.ratios.append(self.squares[k + 1] / self.squares[k])

    def __call__(self, x: np.ndarray) -> dict[int, np.ndarray]:
        """As in formulaic, raw powers are numbered from 0, and orthogonal ones from 1."""
        if self.raw:
            return {k: x ** (k + 1) for k in range(self.degree)}
        columns = {}
        previous = np.zeros_like(x)
        current = np.ones_like(x)
        for k in range(self.degree):
            previous, current = current, (x - self.shifts[k]) * current - self.ratios[k] * previous
            columns[k + 1] = current / np.sqrt(self.squares[k + 1])
        return columns
