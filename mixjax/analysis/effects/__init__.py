"""How the mean differs between values of a variable, and between groups."""
