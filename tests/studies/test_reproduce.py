import pytest

import meanfield as mf
from meanfield.studies import gu2009
from meanfield.studies.reproduce import STUDIES


def test_verdicts_come_from_runs_which_are_kept(meanfield, monkeypatch, tmp_path):
    def run(study):
        result = study.run("short", mf.solve, mf.models.Kuramoto(), end=4)
        study.figure(1, "r < 1").plot(result.time, result["order_parameter"])
        study.near("<b>The end</b>", 4, result.time[-1], 0.1, "unused")
        study.near("Another end", 5, result.time[-1], 0.1, "It is 4.")

    monkeypatch.setattr(gu2009, "run", run)
    assert meanfield("reproduce", "study=gu2009", "output=papers").code == 0
    page = (tmp_path / "papers" / "report.html").read_text(encoding="utf-8")
    assert "1 of 2 claims" in page and "It is 4." in page and "unused" not in page
    assert (
        "&lt;b&gt;The end" in page and page.count("src=") == page.count('src="data:image/png') == 1
    )
    assert "done before" in meanfield("reproduce", "study=gu2009", "output=papers").err
    assert "did you mean komin" in meanfield("reproduce", "study=comin").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "figures"), [*zip(STUDIES, [(1, 14), (2, 7), (1, 4), (1, 7), (2, 7)], strict=True)]
)
def test_the_quick_setting_draws_every_figure(tmp_path, study, figures):
    claims = mf.reproduce(study, output=tmp_path)["claims"][study]
    assert sum(claim["reproduced"] for claim in claims) >= len(claims) / 3
    assert all(
        (tmp_path / study / f"figure{n}.png").exists() for n in range(figures[0], figures[1] + 1)
    )
