"""Stationary states of a density or of a network, and their stability."""
