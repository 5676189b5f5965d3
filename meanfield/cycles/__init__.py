"""Rhythms as periodic orbits: finding one, its stability and phase response, and its branch."""
