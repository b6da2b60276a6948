"""The plot of the constraint set: the component means whose weighted average is the linked mean."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from mixjax.errors import InputError
from mixjax.model.specification import check_weights, finite_numbers
from mixjax.numerics.polytope import vertices
from mixjax.plots.canvas import BLUE, NotebookFigure, finish
from mixjax.runtime.devices import in_float64


@in_float64
def _corners(mean: float, pi: np.ndarray, space: Any) -> np.ndarray:
    """The constraint set's vertices (corners, J), in drawing order. For an unbounded set, those of a finite patch."""
    matrix, mask = map(np.asarray, vertices(mean, pi, space))
    if (mean < 0 and space != "real") or (mean > 1 and space == "probability"):
        raise InputError(f"The mean {mean:g} lies outside the {space} space.")
    points = matrix[:, mask].T
    if space == "real":
        points = mean + np.vstack([points, -points])
    centred = points - points.mean(0)
    across, up = np.linalg.svd(centred)[2][:2] @ centred.T
    return points[np.argsort(np.arctan2(up, across))]


def constraint_set(
    mean: float,
    pi: Sequence[float],
    space: Literal["probability", "positive", "real"] = "probability",
    *,
    ax: Axes | None = None,
) -> Figure:
    """The component means μ with μ·π = θ, for two or three components.

    Args:
        mean: θ.
        pi: The weights.
        space: The range of a component's mean: that of a Binomial, a Poisson or a Normal.
        ax: Axes to draw on. For three components they need projection="3d".

    Returns:
        The figure.

    Example:
        >>> import mixjax
        >>> mixjax.plots.constraint_set(0.65, [0.5, 0.3, 0.2]).axes[0].get_title()
        'θ = 0.65, π = (0.5, 0.3, 0.2)'
    """
    if np.size(pi) not in (2, 3):
        raise InputError(f"pi must be 2 or 3 positive weights that sum to 1, not {pi!r}.")
    weights = check_weights(pi, np.size(pi))
    points = _corners(float(finite_numbers("mean", mean, ())), weights, space)
    is_3d = len(weights) == 3
    axes: Any = NotebookFigure(4.8, 4.4).add_subplot(projection="3d" if is_3d else None) if ax is None else ax
    if is_3d != (axes.name == "3d"):
        raise InputError("Three components need axes made with projection='3d', and two need ordinary axes.")
    outline = np.vstack([points, points[:1]]).T
    axes.plot(*outline, "--" if space == "real" else "o-", color=BLUE, clip_on=False, in_layout=False)
    axes.locator_params(nbins=2 if is_3d else 4)
    limits = (0, 1) if space == "probability" else (points.min(), points.max() or 1)
    for name, subscript in zip("xyz"[: len(weights)], "₁₂₃", strict=False):
        axes.set(**{f"{name}label": f"μ{subscript}", f"{name}lim": limits})
    if is_3d:
        axes.add_collection3d(Poly3DCollection([points], facecolor=BLUE, alpha=0.3))
        axes.view_init(22, 30)
        axes.locator_params("x", prune="upper")  # its last label would touch the next axis's
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
    else:
        axes.set_aspect("equal")
    axes.set_title(f"θ = {mean:.3g}, π = ({', '.join(f'{w:.3g}' for w in weights)})", fontsize="medium")
    return finish(axes)
