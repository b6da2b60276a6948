"""Findings about smooths."""

import ast
from collections.abc import Iterator

import numpy as np

from mixjax import limits
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics.finding import Finding

# A basis may be too small if the curve uses this share of its penalised functions.
FULL_SHARE = 0.9


def of_smooths(record: Record) -> Iterator[Finding]:
    recipe, layout = record.design.recipe, record.layout
    for (number, coding), (freedom, _) in zip(recipe.smooths.items(), record.smoothness, strict=False):
        grouping = layout.groupings[number]
        size, row = len(grouping.columns), layout.labels.index(grouping.sd_labels[0])
        has_more_values = len(np.unique(coding.x(recipe.scope))) > size + 2
        if freedom - len(coding.fixed_columns) > FULL_SHARE * size and has_more_values:
            variable, doubled = ast.unparse(coding.node.args[0]), 2 * (size + 2)
            remedy = "Double k" if doubled <= limits.SMOOTH_BASIS else f"Raise k to its limit of {limits.SMOOTH_BASIS}"
            if size + 2 >= limits.SMOOTH_BASIS:
                remedy = f"That is the limit of k, so write ns({variable}, df={doubled}) in its place"
            yield Finding(
                f"{grouping.name} uses nearly all the flexibility that k={size + 2} gives it ({freedom:.1f} effective "
                f"degrees of freedom), so the true curve may bend more. {remedy}, and see whether the curve changes.",
                is_of_mean=True,
            )
        if not record.result.undetermined[row]:
            continue
        if layout.flatten(record.values)[row] == 0:
            yield Finding(
                f"{grouping.name} is a straight line: its SD is on its boundary at 0, and has no standard error. Its "
                "band does not allow for a slight bend that the data have missed. Its variable can be an ordinary term."
            )
        else:
            yield Finding(
                f"The data do not determine how much {grouping.name} bends, since another term can make the same "
                "curve. Drop one of them."
            )
