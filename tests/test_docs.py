"""The manual's samples, links and pictures."""

import inspect
import operator
import re
import shlex
import shutil

import pytest
from matplotlib import pyplot

import meanfield as mf
from benchmarks import abilities
from meanfield.cli.commands import COMMANDS
from tests.support import ROOT, manual

PAGES = {str(page.relative_to(ROOT)): page for page in sorted((ROOT / "docs").rglob("*.md"))}
PAGES["README.md"] = ROOT / "README.md"
FIRST = ("README.md", "docs/getting-started.md")
LONG = ("takes", "needs")
FILES = {
    "docs/sbml.md": "lit.yaml",
    "docs/equations.md": "well.yaml",
    "docs/control.md": "dose.yaml",
    "docs/populations.md": "scn.yaml",
    "docs/configuration.md": "my runs/short days.yaml",
}
"""Where a page tells the reader to save its YAML."""


def samples(name):
    """A page's Python as text, and its commands as words, each with its comment."""
    text = "" if "gallery" in name else PAGES[name].read_text(encoding="utf-8")  # tested apart
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language in ("python", "yaml"):
            yield language, code, ""
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            line = re.sub(r"^(?:srun|docker run) .* (meanfield .*)", r"\1 # needs more", line)
            program, *words = shlex.split(line.replace("scripts/run", "meanfield solve"), True)
            if program == "meanfield":
                yield language, words, line.partition("# ")[2]


def having(language):
    return [name for name in PAGES if any(kind == language for kind, *_ in samples(name))]


@pytest.fixture
def follow(meanfield, tmp_path):
    """Go through a page as its reader would, running the samples in the given languages."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")

    def follow(name, *languages):
        for language, code, comment in samples(name):
            if language == "yaml":
                (tmp_path / FILES[name]).parent.mkdir(exist_ok=True)
                (tmp_path / FILES[name]).write_text(code, encoding="utf-8")
            elif language == "python":
                program = compile(code, name, "exec")
                if language in languages:
                    exec(program, {"__name__": __name__})
            elif language == "sh" and language in languages and not comment.startswith(LONG):
                run = meanfield(*code)
                assert run.code == 0, (code, run.err)
                assert ("warning" in run.err) == comment.startswith("warns"), (code, run.err)
            elif language == "sh" and code[0] in COMMANDS:
                first = [re.sub(r",[\d.,]+$", "", word) for word in code if word != "-m"]
                assert "output:" in meanfield(*first, "--cfg", "job").out, code

    yield follow
    pyplot.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


@pytest.mark.parametrize("name", PAGES)
def test_the_names_that_a_page_gives_exist(name):
    for path in re.findall(r"\bmf((?:\.\w+)+)", PAGES[name].read_text(encoding="utf-8")):
        assert operator.attrgetter(path[1:])(mf) is not None


def test_every_page_is_in_the_readme():
    listed = re.findall(r"\((docs/[\w/-]+\.md)", PAGES["README.md"].read_text(encoding="utf-8"))
    assert {name for name in PAGES if name.count("/") == 1} - {*listed} == {"docs/index.md"}


def test_the_walk_through_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/]*\.py)`", PAGES["docs/walkthrough.md"].read_text("utf-8"))
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / "meanfield" / path).exists()] == []


def test_the_guide_gives_each_commands_default_scheme():
    for commands, scheme in manual.table("choosing.md", "Default scheme"):
        for name in re.findall(r"`(\w+)`", commands):
            default = inspect.signature(getattr(mf, name)).parameters["scheme"].default
            assert scheme == f"`{getattr(default, 'name', default)}`"


@pytest.mark.slow
def test_the_table_of_terms_is_what_the_commands_accept():
    stated = PAGES["docs/equations.md"].read_text(encoding="utf-8")
    assert abilities.table() in stated, "run scripts/figures --only abilities"


@pytest.mark.parametrize("name", FIRST)
def test_the_first_pages_work_as_written(follow, name):
    follow(name, "python", "sh")


@pytest.mark.parametrize("name", sorted({*having("python"), *having("sh")} - {*FIRST}))
def test_the_python_parses_and_the_commands_have_keys_that_exist(follow, name):
    follow(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*having("python")} - {*FIRST}))
def test_the_python_runs(follow, name):
    follow(name, "python")


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*having("sh")} - {*FIRST}))
def test_the_commands_run(follow, name):
    follow(name, "sh")
