"""Point estimates: maximum likelihood and quasi-likelihood, and their covariances."""
