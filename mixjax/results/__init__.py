"""`Fit`, and how it is shown and stored."""
