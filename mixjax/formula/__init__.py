"""Apply formulas to a table, to get the checked design matrices and response of a regression."""
