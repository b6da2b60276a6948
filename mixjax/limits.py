"""Stated limits. Each is well above real use, and is checked before the work that it bounds."""

FORMULA_CHARACTERS = 10_000
DESIGN_COLUMNS = 1_000
# A Binomial row enumerates J·2^(J-1) candidate vertices: 5,120 at J = 10.
BINOMIAL_COMPONENTS = 10
COMPONENTS = 50
SAVED_FIT_BYTES = 2 * 2**30
