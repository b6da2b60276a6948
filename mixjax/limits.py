"""Stated limits. Each is well above real use, and is checked before the work that it bounds."""

FORMULA_CHARACTERS = 10_000
DESIGN_COLUMNS = 1_000
# A Binomial row enumerates J·2^(J-1) candidate vertices: 5,120 at J = 10.
BINOMIAL_COMPONENTS = 10
COMPONENTS = 50
SAVED_FIT_BYTES = 2 * 2**30
GROUP_LEVELS = 200_000
GROUP_COLUMNS = 10
GROUP_FACTORS = 6
# The largest factor's effects form a block diagonal. Those of the others share one dense matrix of this order.
CROSSED_EFFECTS = 5_000
