"""Draw the manual's pictures again, and bring the gallery and the papers' tables up to date."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

import meanfield as mf
from benchmarks import abilities, gallery
from meanfield.cli.main import main as meanfield
from meanfield.studies.study import Claim, total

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
    "first_passage": (
        "first_passage",
        f"solve model={ROOT}/examples/decision.yaml time.end=4 time.save_every=0.02",
    ),
    "firing_rate": (
        "firing_rate",
        f"solve model={ROOT}/examples/inhibition.yaml time.save_every=0.1",
    ),
    "control": (
        "control",
        f"control model={ROOT}/tests/problems/terms/steering.yaml time.end=2 time.save_every=0.02 "
        "free=[u] pieces=8 cost='(x-1)^2+0.1*u^2'",
    ),
    "fit": ("fit", f"fit data={ROOT}/examples/recording.csv free=[K,D] model.D=0.01"),
    "bifurcations": ("bifurcations", "bifurcate model.D=0.01 time.end=750 scheme=remap"),
}
"""For each picture, the figure that it is and the command that draws it."""


def pictures(folder: Path) -> None:
    for name, (figure, command) in PICTURES.items():
        meanfield([*re.split(r" (?=[\w.+]+=)", command), f"output={folder / name}", "resume=true"])
        _keep(folder / name / f"{figure}.png", name)


def examples(folder: Path) -> None:
    mf.enable_cache()
    folder.mkdir(parents=True, exist_ok=True)
    for script in gallery.SCRIPTS:
        text = gallery.page(script, gallery.run(script, folder)[1])
        (gallery.PAGES / f"{script.stem}.md").write_text(text, encoding="utf-8")
        _keep(folder / f"{script.stem}.png", script.stem)


def papers(folder: Path) -> None:
    mf.enable_cache()
    overview = PAPERS / "README.md"
    for name, claims in mf.reproduce(full=True, output=folder, progress=True)["claims"].items():
        page = PAPERS / f"{name}.md"
        listed = [Claim(**claim) for claim in claims]
        _rewrite(page, r"(?s)\| Claim .*?(?=!\[)", _tables(listed))
        _rewrite(overview, rf"(?<=\({name}\.md\) \| )\d+ of \d+", "{} of {}".format(*total(listed)))
        for number in re.findall(rf"images/{name}-(\w+)\.png", page.read_text(encoding="utf-8")):
            _keep(folder / name / f"figure{number}.png", f"{name}-{number}")


def _tables(claims: Sequence[Claim]) -> str:
    def row(claim: Claim) -> str:
        words = ", ".join(filter(None, (claim.claim, claim.altered)))
        verdict = claim.verdict.capitalize()
        verdict = verdict if claim.reproduced else f"**{verdict}.** {claim.reason}"
        return f"| {words} | {claim.paper} | {claim.ours} | {claim.test} | {verdict} |\n"

    head = "| Claim | Paper | Here | Test | Verdict |\n" + "| --- " * 5 + "|\n"
    stated, altered = ("".join(row(c) for c in claims if bool(c.altered) == k) for k in (0, 1))
    apart = f"With changes to the paper, and not counted:\n\n{head}{altered}\n" * bool(altered)
    return f"{head}{stated}\n{apart}"


def _rewrite(page: Path, pattern: str, text: str) -> None:
    content = re.sub(pattern, lambda _: text, page.read_text(encoding="utf-8"), count=1)
    page.write_text(content, encoding="utf-8")


def _keep(figure: Path, name: str) -> None:
    """With a palette, the file is a third of the size."""
    Image.open(figure).convert("RGB").quantize(256).save(IMAGES / f"{name}.png", optimize=True)


def main() -> None:
    parts = {"pictures": pictures, "gallery": examples, "papers": papers}
    parts["abilities"] = abilities.rewrite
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
