"""Bifurcation diagrams: where stability changes along a branch, and the rhythms beyond."""
