"""`meanfield COMMAND ...`: choose the command, and turn any failure into one message."""

import sys
from collections.abc import Sequence

from meanfield import runtime
from meanfield.cli import commands, launch, messages, plot
from meanfield.errors import InputError, MeanfieldError, suggestion

USAGE = """\
usage: meanfield COMMAND [key=value ...] [-m]
       meanfield plot RESULT...

commands:
{commands}

`meanfield COMMAND --help` shows a command's keys and examples."""


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except (MeanfieldError, OSError) as error:
        messages.fail(error)
    except KeyboardInterrupt:
        print("Interrupted. What was saved is kept.", file=sys.stderr)
        sys.exit(130)


def _dispatch(arguments: list[str]) -> None:
    name, *rest = arguments or ["--help"]
    functions = {**commands.TASKS, "plot": plot.run}
    if name in ("-h", "--help"):
        lines = (f"  {name:<10}{(f.__doc__ or '').strip()}" for name, f in functions.items())
        print(USAGE.format(commands="\n".join(lines)))
    elif name == "--version":
        print("meanfield", runtime.versions()["meanfield"])
    elif name == "plot":
        plot.run(rest)
    elif name in commands.TASKS:
        launch.launch(name, commands.TASKS[name], rest)
    else:
        raise InputError(f"{name} is not a command; {suggestion(name, functions)}")
