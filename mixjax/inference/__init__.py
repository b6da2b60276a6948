"""Fitting a model to arrays. `registry.py` lists the methods, and `execute.py` decides how they run."""
