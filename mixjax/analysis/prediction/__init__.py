"""What a fit says about outcomes: means, limits, draws, probabilities and residuals."""
