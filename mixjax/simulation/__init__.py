"""Simulation studies: many data sets from a known truth, each fitted."""
