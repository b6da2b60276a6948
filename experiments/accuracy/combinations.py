"""Fits seeded combinations of features, and checks what must hold of every fit. The tests run a few of them.

python -m experiments.accuracy.combinations [FIRST LAST]

It prints each seed that breaks a rule, and exits with 1 if any does.
"""

import sys
from collections import Counter

from tests.combinations import attempt, combination


def main() -> int:
    first, last = map(int, sys.argv[1:] or (0, 300))
    ends: Counter[str] = Counter()
    for seed in range(first, last):
        try:
            ends[attempt(seed)] += 1
        except Exception as error:  # a crash breaks a rule too
            ends["broken"] += 1
            described = {name: x for name, x in combination(seed).items() if name != "data"}
            print(seed, described, type(error).__name__, " ".join(str(error).split())[:400], flush=True)
        if seed % 10 == 9:
            print(f"Up to seed {seed}: {dict(ends)}", flush=True)
    return int(ends["broken"] > 0)


if __name__ == "__main__":
    sys.exit(main())
