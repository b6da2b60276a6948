"""Findings about smooths."""

import ast
from collections.abc import Iterator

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
        k, x = size + 1 + coding.x(recipe.scope).ndim, coding.x(recipe.scope)
        is_cycle = not coding.smooth.basis.names
        if (
            freedom - len(coding.fixed_columns) > FULL_SHARE * size
            and (count := coding.smooth.basis.count_distinct(x)) > k
        ):
            remedy = "Double k" if 2 * k <= limits.SMOOTH_BASIS else f"Raise k to its limit of {limits.SMOOTH_BASIS}"
            if count < min(2 * k, limits.SMOOTH_BASIS):
                remedy = f"Raise k to {count}, the number of its values"
            if k >= limits.SMOOTH_BASIS:
                splines = (f"ns({ast.unparse(each)}, df={2 * k if x.ndim == 1 else 12})" for each in coding.node.args)
                remedy = f"That is the limit of k, so write {' * '.join(splines)} in its place"
            yield Finding(
                f"{grouping.name} uses nearly all the flexibility that k={k} gives it ({freedom:.1f} effective "
                f"degrees of freedom), so the true curve may bend more. {remedy}, and see whether the curve changes.",
                is_of_mean=True,
            )
        if not record.result.undetermined[row]:
            continue
        if layout.flatten(record.values)[row] == 0 and is_cycle:
            yield Finding(f"{grouping.name} is flat: its SD is on its boundary at 0. The data show no cycle.")
        elif layout.flatten(record.values)[row] == 0:
            yield Finding(
                f"{grouping.name} is {'a straight line' if x.ndim == 1 else 'a plane'}: its SD is on its boundary at "
                "0, and has no standard error. Its band does not allow for a slight bend that the data have missed. "
                "Its variable can be an ordinary term."
            )
        else:
            yield Finding(
                f"The data do not determine how much {grouping.name} bends, since another term can make the same "
                "curve. Drop one of them."
            )
