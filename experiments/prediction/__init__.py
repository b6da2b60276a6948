"""Predictions of held-out rows, beside those of other packages."""
