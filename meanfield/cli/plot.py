"""`meanfield plot`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import meanfield as mf
from meanfield.storage.files import RESULT


def run(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    parser.add_argument("results", nargs="+", metavar="RESULT", help="a result.h5, or its folder")
    parser.add_argument("--animate", action="store_true", help="also write a GIF")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="where to write, in numbered folders if there are several results "
        "(default: beside each result)",
    )
    options = parser.parse_intermixed_args(arguments)

    from meanfield.plotting import animation  # Matplotlib is slow to import

    paths = [Path(name).expanduser() for name in options.results]
    results = [mf.load(path) for path in paths]
    for index, (path, result) in enumerate(zip(paths, results, strict=True)):
        folder = _folder(path, options.output, index if len(paths) > 1 else None)
        written = [f"{name}.png" for name in result.plot(folder)]
        if options.animate:
            written.append(f"{animation.subject(result.data)}.gif")
            result.animate(folder / written[-1])
        print(f"Wrote {', '.join(written)} in {folder}")


def _folder(path: Path, output: Path | None, index: int | None) -> Path:
    if output is not None:
        return output if index is None else output / str(index)
    if path.is_dir():
        return path
    # Renamed results may share a folder, and must not share their figures.
    return path.parent if path.name == RESULT else path.with_name(f"{path.stem}-figures")
