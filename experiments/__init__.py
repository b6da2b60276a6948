"""Studies too long for the tests. Run each from the root of the clone, as python -m experiments.<folder>.<name>."""
