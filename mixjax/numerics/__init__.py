"""Layer 1: vertices, moment matching and quadrature, as pure JAX functions."""
