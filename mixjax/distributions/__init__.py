"""Layer 2: NumPyro distributions, and the family records that the fitters read."""
