"""The gallery and the notebook meet the exact values, or the particles, as nearly as they state."""

import json
import re

import pytest

import meanfield as mf
from benchmarks import gallery
from tests.support import ROOT, first_quick

SCRIPTS = {script.stem: script for script in gallery.SCRIPTS}


def stored(name):
    """The page, and what it says that the script prints."""
    page = (gallery.PAGES / f"{name}.md").read_text(encoding="utf-8")
    return page, re.search(r"```text\n(.*?)```", page, re.S)[1]


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_page_shows_its_script(name):
    page, printed = stored(name)
    assert page == gallery.page(SCRIPTS[name], printed), "run scripts/figures --only gallery"
    assert f"({name}.md)" in (gallery.PAGES / "README.md").read_text(encoding="utf-8")


@first_quick("name", sorted(SCRIPTS, key=lambda name: name != "wright_fisher"))
def test_an_example_is_as_accurate_as_it_says(tmp_path, name):
    names, printed = gallery.run(SCRIPTS[name], tmp_path)
    page, before = stored(name)
    tolerance = float(re.search(r"within\s([\d.]+)%", page)[1]) / 100
    assert names["found"] == pytest.approx(names.get("exact", names.get("sampled")), rel=tolerance)
    now, then = (re.findall(r"\d\.\d+", text) for text in (printed, before))
    assert [*map(float, now)] == pytest.approx([*map(float, then)], rel=tolerance)
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
def test_the_notebook():
    cells = json.loads((ROOT / "examples" / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
    assert names["found"] == pytest.approx(names["exact"], rel=1e-3)
    assert names["diagram"].summary["bifurcations"][0]["value"] == pytest.approx(0.456947, rel=1e-4)
    assert names["fitted"].summary["parameters"]["D"] == pytest.approx(0.3, rel=0.02)
    for result in (each for each in names.values() if isinstance(each, mf.Result)):
        assert "data:image/png" in result._repr_html_()
