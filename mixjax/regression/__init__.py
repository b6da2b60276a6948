"""`Regression`: a model and its data as pure JAX functions."""
