"""The manual's samples, links and pictures."""

import re
import shlex
import shutil

import pytest

from meanfield.cli.commands import COMMANDS
from meanfield.cli.main import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def pages(language=None):
    chosen = [page for page in PAGES if language is None or blocks(page, language)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pages()
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


@pages("sh")
def test_commands_have_keys_that_exist(page, folder, capsys):
    (folder / "my runs").mkdir()
    for name, text in zip(
        ["well.yaml" if page.stem == "equations" else "my runs/short days.yaml"],
        blocks(page, "yaml"),
        strict=False,
    ):
        (folder / name).write_text(text, encoding="utf-8")
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "meanfield" and words[1] in COMMANDS and "-m" not in words:
            main([*words[1:], "--cfg", "job"])
            assert "output:" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
@pages("python")
def test_python_samples_run(page, folder):
    for sample in blocks(page, "python"):
        exec(compile(sample, str(page), "exec"), {"__name__": __name__})
