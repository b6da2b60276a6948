"""Layer 5: plots, the report and the command line."""
