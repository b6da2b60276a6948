"""Maximising a likelihood or a posterior."""
