"""Checks of a finished fit. Each warning names a cause and a remedy."""
