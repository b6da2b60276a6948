"""The uncertainty of a point estimate."""
