"""Layer 4: a formula and a table in, an immutable fit out."""
