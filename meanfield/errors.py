"""What can go wrong."""

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "DivergenceError",
    "InputError",
    "Interrupted",
    "MeanfieldError",
]


class MeanfieldError(Exception):
    """A failure whose message tells the user all that they need."""


class InputError(MeanfieldError, ValueError):
    """A setting cannot be used. The message names it and gives the remedy."""


class DivergenceError(MeanfieldError, ArithmeticError):
    """A run stopped being finite. The message names the time."""


class ConvergenceError(MeanfieldError, ArithmeticError):
    """An iteration found no answer. The message says what to try."""


class NotConverged(ArithmeticError):
    """An iteration failed. The message says which; a command puts it into its own words."""


class Interrupted(SystemExit):
    """A signal asked the run to stop, and it has written its checkpoint. Uncaught, it exits."""

    def __init__(self, signal: int):
        super().__init__(128 + signal)

    def __reduce__(self) -> tuple:
        return Interrupted, (self.args[0] - 128,)


class AccuracyWarning(UserWarning):
    """A run finished, but its result may be far from the equation's solution."""
