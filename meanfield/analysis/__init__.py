"""Measures of a run's outcome."""
