"""`meanfield COMMAND ...`: choose the command, and turn any failure into one message.

Each stage imports the next. Help needs no Hydra, and a config is checked before JAX is loaded.
"""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence

from meanfield.cli import messages
from meanfield.cli.commands import COMMANDS, TOOLS
from meanfield.core.refusals import suggestion
from meanfield.core.versions import version
from meanfield.errors import InputError, Interrupted, MeanfieldError
from meanfield.runs.interruption import stopping_on_signals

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
    if arguments is None:  # the process is ours
        gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
        atexit.register(gc.freeze)  # or Python would go through them all once more as it exits
    try:
        # A container's first process is spared every signal for which it has no handler.
        with stopping_on_signals() if os.getpid() == 1 else contextlib.nullcontext():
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
    purposes = COMMANDS | {name: tool.purpose for name, tool in TOOLS.items()}
    if name in ("-h", "--help"):
        lines = (f"  {name:<11}{purpose}" for name, purpose in purposes.items())
        print(USAGE.format(commands="\n".join(lines)))
    elif name == "--version":
        print("meanfield", version("meanfield"))
    elif name in TOOLS:
        epilog = f"example: meanfield {name} {TOOLS[name].example}"
        parser = argparse.ArgumentParser(f"meanfield {name}", None, purposes[name], epilog)
        importlib.import_module(f"meanfield.cli.{name}").run(parser, rest)
    elif name in COMMANDS:
        from meanfield.cli.launch import launch

        launch(name, rest)
    elif "=" in name:
        raise InputError(f"A command comes first, as in `meanfield solve {name}`.")
    else:
        raise InputError(f"{name} is not a command; {suggestion(name, purposes)}")
