"""From a `Regression` to a checked record: the one estimator, its refits and its warnings."""
