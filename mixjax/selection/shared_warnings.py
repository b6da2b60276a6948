"""The warnings that a selection passes on from its candidates."""

from mixjax.fitting.diagnostics import groups, mean, zeros
from mixjax.selection.average import Average

# The weightiest candidates are asked, until they hold this much of the weight or are this many.
ASKED_WEIGHT = 0.8
MAX_ASKED = 3


def shared_warnings(average: Average) -> list[str]:
    """Those that each weighty candidate would give about its zeros or its offset, so that averaging cannot help."""
    names = sorted(average.records, key=lambda name: -average.weights[name])[:MAX_ASKED]
    asked = [name for k, name in enumerate(names) if sum(map(average.weights.__getitem__, names[:k])) < ASKED_WEIGHT]
    texts = []
    for check in (groups.of_differing_zeros, zeros.of_zero_count, mean.of_offsets):
        first = next(check(average.records[asked[0]]), None)
        if first and all(next(check(average.records[name]), None) for name in asked[1:]):
            texts.append(
                f"The weightiest candidates share a fault, which mixjax.fit can mend. For {asked[0]!r}: {first.text}"
            )
    return texts
