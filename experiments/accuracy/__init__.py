"""Numerical results beside independent ones."""
