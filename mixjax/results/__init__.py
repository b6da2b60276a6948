"""The result of a fit, and its summaries, tests, predictions, comparisons and storage."""
