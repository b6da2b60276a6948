"""Choosing and averaging distributions, and scoring them on held-out rows."""
