"""Mixture Link regression in JAX."""
