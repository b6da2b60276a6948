"""Comparing fits of the same rows."""
