"""What is wrong with a fit, or worth knowing about it. Each sentence names a cause and a remedy."""
