"""Everything that a user's program can name. Running this adds today's names to interface.json."""

import contextlib
import inspect
import io
import json
import re
from collections.abc import Mapping
from pathlib import Path

import yaml

import meanfield as mf
from meanfield.cli.commands import COMMANDS
from meanfield.cli.main import TOOLS, main
from tests.support import ROOT

RELEASED = Path(__file__).with_name("interface.json")

MEMBERS = {
    "Result": "animate config evaluate export mean plot rhythm save summary time variance warnings",
    "Scheme": "named",
    "Tissue": "named",
    "models.Model": "describe diffusion domain drift kernel names parameters replace signal",
}
"""The methods and properties that are public. Those of other classes serve the solvers."""


def current():
    """Sets of words by place: a callable's arguments, or a command's keys, choices or flags."""
    found = {}
    for name, thing in public(mf, ""):
        found[f"mf.{name}"] = _arguments(thing)
        for member in MEMBERS.get(name, "").split():
            found[f"mf.{name}.{member}"] = _arguments(getattr(thing, member))
    for name in COMMANDS:
        config = yaml.safe_load(_printed(name, "--cfg", "job"))
        found[f"meanfield {name}"] = _keys(
            config | {"model": None} if "model" in config else config
        )
    for name in TOOLS:
        found[f"meanfield {name}"] = set(re.findall(r"--\w+|device=\w+", _printed(name, "--help")))
    for group in ("model", "scheme", "light", "wiring", "hydra/launcher"):
        for file in (ROOT / "configs" / group).glob("*.yaml"):
            keys = yaml.safe_load(file.read_text(encoding="utf-8")).keys() - {"defaults"}
            found[f"{group}={file.stem}"] = keys
    return found


def public(namespace, prefix):
    for name in namespace.__all__:
        thing = getattr(namespace, name)
        yield from (
            public(thing, f"{name}.") if inspect.ismodule(thing) else [(prefix + name, thing)]
        )


def _arguments(thing):
    """Those that may be given by position come with it."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return set()
    listed = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    return {
        name if argument.kind == argument.KEYWORD_ONLY else f"{index}:{name}"
        for index, (name, argument) in enumerate(i for i in listed.items() if i[0] != "self")
    }


def _keys(config, prefix=""):
    nested = (_keys(v, f"{prefix}{k}.") for k, v in config.items() if isinstance(v, Mapping))
    return {prefix + key for key in config}.union(*nested)


def _printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(arguments)
    return out.getvalue()


def released():
    return {place: set(words.split()) for place, words in json.loads(RELEASED.read_text()).items()}


if __name__ == "__main__":
    old, new = released(), current()
    both = {
        place: " ".join(sorted({*old.get(place, ()), *new.get(place, ())})) for place in old | new
    }
    RELEASED.write_text(json.dumps(both, indent=2, sort_keys=True) + "\n")
