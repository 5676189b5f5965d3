import json
from pathlib import Path

import pytest

import meanfield as mf
from meanfield import sources
from meanfield.studies import gu2009
from meanfield.studies.reproduce import STUDIES
from meanfield.studies.study import Seen

VERDICTS = json.loads((Path(__file__).parent / "verdicts.json").read_text(encoding="utf-8"))
"""Those of the quick setting."""


def test_verdicts_come_from_runs_which_are_kept(meanfield, monkeypatch, tmp_path):
    def run(study):
        result = study.run("short", mf.solve, mf.models.Kuramoto(), end=4)
        study.figure(1, "r < 1").plot(result.time, result["order_parameter"])
        study.near("<b>The end</b>", 4, result.time[-1], 0.1, "unused")
        study.near("Another end", 5, result.time[-1], 0.1, "It is 4.")
        study.near("A third", 4, result.time[-1], 0.2, altered="with a change")
        study.near("A fourth", 6, result.time[-1], 0.1, Seen("It ended."))

    monkeypatch.setattr(gu2009, "run", run)
    assert meanfield("reproduce", "study=gu2009", "output=papers").code == 0
    page = (tmp_path / "papers" / "report.html").read_text(encoding="utf-8")
    assert "1 of 3 claims" in page and "Conjecture: it is 4." in page and "unused" not in page
    assert "<small>It ended." in page and page.count("within 0.1") == 3
    assert page.index("A fourth") < page.index("not counted") < page.index("A third, with a change")
    assert (
        "&lt;b&gt;The end" in page and page.count("src=") == page.count('src="data:image/png') == 1
    )
    assert "done before" in meanfield("reproduce", "study=gu2009", "output=papers").err
    monkeypatch.setattr(sources, "digest", lambda: "of other code")
    assert "done before" not in meanfield("reproduce", "study=gu2009", "output=papers").err
    assert "did you mean komin" in meanfield("reproduce", "study=comin").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "figures"), [*zip(STUDIES, [(1, 14), (2, 7), (1, 4), (1, 7), (2, 7)], strict=True)]
)
def test_the_quick_setting_keeps_its_verdicts_and_figures(tmp_path, study, figures):
    claims = mf.reproduce(study, output=tmp_path)["claims"][study]
    found = {", ".join(filter(None, (c["claim"], c["altered"]))): c["reproduced"] for c in claims}
    assert found == VERDICTS[study]
    assert all(c["test"] and bool(c["reason"]) != c["reproduced"] for c in claims)
    assert all(
        (tmp_path / study / f"figure{n}.png").exists() for n in range(figures[0], figures[1] + 1)
    )
