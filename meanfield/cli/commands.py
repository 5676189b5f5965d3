"""The commands and their purposes. Nothing here imports a solver, so help comes at once."""

from typing import NamedTuple

COMMANDS = {
    "solve": "Solve for the population's density.",
    "simulate": "Run the population as interacting particles.",
    "compare": "Check the density against the particles.",
    "converge": "Measure the error over several grids.",
    "steady": "Find a stationary density and its eigenvalues.",
    "cycle": "Find a periodic orbit and its phase response.",
    "bifurcate": "Find where stability changes.",
    "scan": "Run at many values of one or two settings.",
    "fit": "Fit parameters to a recording.",
    "control": "Find the schedule that makes a cost least.",
    "reproduce": "Regenerate the five papers.",
}
"""Hydra configures these. Each is the Python function of its name, and a table in `runs.tables`."""


class Tool(NamedTuple):
    purpose: str
    example: str


TOOLS = {
    "plot": Tool(
        "Redraw the figures of results, and animate them.", "outputs/first/result.h5 --animate"
    ),
    "export": Tool("Write the time series of a result to a CSV file.", "outputs/first"),
    "check": Tool("Test and time every solver on this node, and write a report.", "device=gpu"),
}
"""These take plain arguments. Each is the module of its name."""
