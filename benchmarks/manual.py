"""Draw the manual's pictures again, and bring the papers' tables up to date."""

import argparse
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

import meanfield as mf
from meanfield.cli.main import main as meanfield

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
PAPERS = ROOT / "docs" / "papers"

PICTURES = {
    "marginals": ("marginals", "solve"),
    "pitchfork": ("bifurcations", "bifurcate model=desai_zwanzig parameter=D range=[0.3,0.6]"),
    "actogram": (
        "actogram",
        "simulate model=bernard model.K=1 tissue=slice wiring=core_shell "
        "+diversity.time_scale={law:product,parts:[{sd:0.05},{law:regions,core:1,shell:0.96}]} "
        "light=clipped_sine light.cells=core light.shifts=[[240,8]] time.end=600",
    ),
    "fit": ("fit", f"fit data={ROOT}/examples/recording.csv free=[K,D] model.D=0.01"),
    "bifurcations": ("bifurcations", "bifurcate model.D=0.01 time.end=750 scheme=remap"),
}
"""For each picture, the figure that it is and the command that draws it."""


def pictures(folder: Path) -> None:
    for name, (figure, command) in PICTURES.items():
        meanfield([*re.split(r" (?=[\w.+]+=)", command), f"output={folder / name}", "resume=true"])
        _keep(folder / name / f"{figure}.png", name)


def papers(folder: Path) -> None:
    mf.enable_cache()
    overview = PAPERS / "README.md"
    for name, claims in mf.reproduce(full=True, output=folder, progress=True)["claims"].items():
        page = PAPERS / f"{name}.md"
        _rewrite(page, r"(?<=--- \|\n)(\|.*\n)+", _rows(claims))
        held = sum(claim["reproduced"] for claim in claims)
        _rewrite(overview, rf"(?<=\({name}\.md\) \| )\d+ of \d+", f"{held} of {len(claims)}")
        for number in re.findall(rf"images/{name}-(\w+)\.png", page.read_text(encoding="utf-8")):
            _keep(folder / name / f"figure{number}.png", f"{name}-{number}")


def _rows(claims: Sequence[Mapping[str, Any]]) -> str:
    def verdict(claim: Mapping[str, Any]) -> str:
        return "Reproduced" if claim["reproduced"] else f"**Not reproduced.** {claim['reason']}"

    return "".join(
        f"| {c['claim']} | {c['paper']} | {c['ours']} | {verdict(c)} |\n" for c in claims
    )


def _rewrite(page: Path, pattern: str, text: str) -> None:
    content = re.sub(pattern, lambda _: text, page.read_text(encoding="utf-8"), count=1)
    page.write_text(content, encoding="utf-8")


def _keep(figure: Path, name: str) -> None:
    """With a palette, the file is a third of the size."""
    Image.open(figure).convert("RGB").quantize(256).save(IMAGES / f"{name}.png", optimize=True)


def main() -> None:
    parts = {"pictures": pictures, "papers": papers}
    parser = argparse.ArgumentParser(prog="scripts/figures", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("outputs/figures"),
        metavar="DIR",
        help="where the runs go; finished ones there are used again",
    )
    options = parser.parse_args()
    for name in options.only:
        parts[name](options.output / name)


if __name__ == "__main__":
    main()
