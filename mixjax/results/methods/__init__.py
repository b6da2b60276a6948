"""The public attributes and methods of `Fit`, by subject."""
