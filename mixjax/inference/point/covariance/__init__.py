"""The covariance of a point estimate. `pipeline.py` lists the steps."""
