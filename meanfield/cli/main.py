"""`meanfield COMMAND ...`: choose the command, and turn any failure into one message."""

import argparse
import io
import sys
from collections.abc import Sequence

from meanfield.cli import check, commands, export, launch, messages, plot
from meanfield.core import runtime
from meanfield.core.refusals import suggestion
from meanfield.errors import InputError, Interrupted, MeanfieldError

TOOLS = {"plot": plot, "export": export, "check": check}
"""The commands that Hydra does not configure."""

USAGE = """\
usage: meanfield COMMAND [key=value ...] [-m]
       meanfield plot RESULT...
       meanfield export RESULT

commands:
{commands}

`meanfield COMMAND --help` shows a command's keys and examples."""


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may be ASCII
    try:
        _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except (MeanfieldError, OSError) as error:
        messages.fail(error)
    except (KeyboardInterrupt, Interrupted) as stop:
        print(
            "Interrupted. To go on, run it again with the same output and resume=true.",
            file=sys.stderr,
        )
        sys.exit(getattr(stop, "code", 130))


def _dispatch(arguments: list[str]) -> None:
    name, *rest = arguments or ["--help"]
    purposes = {name: command.purpose for name, command in commands.COMMANDS.items()}
    purposes |= {name: tool.PURPOSE for name, tool in TOOLS.items()}
    if name in ("-h", "--help"):
        lines = (f"  {name:<11}{purpose}" for name, purpose in purposes.items())
        print(USAGE.format(commands="\n".join(lines)))
    elif name == "--version":
        print("meanfield", runtime.versions()["meanfield"])
    elif name in TOOLS:
        epilog = f"example: meanfield {name} {TOOLS[name].EXAMPLE}"
        parser = argparse.ArgumentParser(f"meanfield {name}", None, purposes[name], epilog)
        TOOLS[name].run(parser, rest)
    elif name in commands.COMMANDS:
        launch.launch(name, rest)
    elif "=" in name:
        raise InputError(f"A command comes first, as in `meanfield solve {name}`.")
    else:
        raise InputError(f"{name} is not a command; {suggestion(name, purposes)}")
