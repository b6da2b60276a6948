"""Fitting a model to arrays. `estimators.py` drives point estimates, and `mcmc/sampling.py` posteriors."""
