"""From formulas and a table to the checked rows of a regression."""
