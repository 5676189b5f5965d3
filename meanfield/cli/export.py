"""`meanfield export`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import meanfield as mf
from meanfield.errors import InputError
from meanfield.storage.files import RESULT


def run(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT", help="a result.h5, or its folder")
    parser.add_argument("--output", type=Path, metavar="FILE", help="default: series.csv beside it")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is there")
    options = parser.parse_args(arguments)

    path = options.result.expanduser()
    result, file = mf.load(path), path / RESULT if path.is_dir() else path
    beside = file.with_name("series.csv") if file.name == RESULT else file.with_suffix(".csv")
    target = (options.output or beside).expanduser()
    if target.exists() and not options.overwrite:
        raise InputError(f"{target} exists; choose another --output, or add --overwrite.")
    result.export(target)
    print(f"Wrote {target}")
