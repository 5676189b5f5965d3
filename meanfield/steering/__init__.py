"""Optimal control: the schedule of some parameters that makes a cost least."""
