"""Stationary states, their stability, and where it changes."""
