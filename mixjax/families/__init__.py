"""One module for each family, with the kinds of outcome, the links and the treatments of zeros."""
