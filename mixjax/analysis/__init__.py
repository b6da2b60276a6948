"""What can be computed from a finished fit: summaries, predictions, effects and comparisons."""
