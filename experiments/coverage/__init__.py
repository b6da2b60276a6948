"""The calibration of intervals and posteriors."""
