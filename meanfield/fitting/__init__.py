"""Fitting a model to a recording, by derivatives through the solvers."""
