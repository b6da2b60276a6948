"""Vertices, moment matching, quadrature, tails and linear algebra."""
