import ast
import inspect
import os
import re
import subprocess
import sys
import zipfile

import pytest

import meanfield as mf
from meanfield.cli import schema, signatures
from meanfield.cli.commands import COMMANDS
from tests.support import ROOT, needs_compiler


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_starts_no_backend_and_changes_no_setting():
    python(
        "-c",
        "import sys, jax; before = dict(jax.config.values)\n"
        "import meanfield; meanfield.models.Goodwin(K=1)\n"
        "from jax._src import xla_bridge\n"
        "assert not xla_bridge.backends_are_initialized()\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not {'hydra', 'matplotlib'} & sys.modules.keys()",
        cwd=ROOT,
    )


def unpacked_wheel(folder, **settings):
    """Build a wheel, and return a function that runs Python on it from an empty folder."""
    build = ["-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
    python(*build, cwd=ROOT, env=os.environ | settings)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    (folder / "empty").mkdir()

    def run(*arguments):
        keys = {"cwd": folder / "empty", "env": os.environ | {"PYTHONPATH": str(folder / "site")}}
        return subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, check=True, **keys
        )

    return run


def kernels_of_a_run(run, folder):
    keys = "model=kuramoto scheme=remap grid.cells=16 time.end=1 plots=false estimate_error=false"
    said = run("-m", "meanfield", "solve", *keys.split(), "output=run", "overwrite=true").stderr
    return mf.load(folder / "empty" / "run").summary["kernels"], said


@pytest.mark.slow
def test_a_wheel_that_was_built_without_a_compiler_runs_and_says_why_it_is_slower(tmp_path):
    run = unpacked_wheel(tmp_path, PATH="", CXX="")
    script = "from meanfield.cli import launch; print(launch.config_folder())"
    assert run("-c", script).stdout.startswith(str(tmp_path / "site" / "meanfield" / "configs"))
    kernels, said = kernels_of_a_run(run, tmp_path)
    assert kernels == "jax" and said.count("as there was no C++ compiler") == 1
    assert next(tmp_path.glob("*.whl")).name.endswith("-any.whl")


@pytest.mark.slow
@needs_compiler
def test_a_wheel_has_the_native_library(tmp_path):
    kernels, said = kernels_of_a_run(unpacked_wheel(tmp_path), tmp_path)
    assert kernels == "native" and "slower" not in said
    assert not next(tmp_path.glob("*.whl")).name.endswith("-any.whl")


@pytest.mark.slow
@needs_compiler
def test_the_remedy_for_a_compiler_that_failed(tmp_path):
    run = unpacked_wheel(tmp_path, CXX="false")
    remedy = re.search(r"false failed.*run `python (.*)`", kernels_of_a_run(run, tmp_path)[1])[1]
    run(*remedy.split())
    assert kernels_of_a_run(run, tmp_path)[0] == "native"


@pytest.mark.slow
def test_two_jobs_share_a_cold_cache_and_a_third_compiles_nothing(tmp_path):
    def start(name):
        arguments = f"-m meanfield solve grid.cells=8 time.end=1 plots=false output={name}".split()
        settings = {
            "XDG_CACHE_HOME": str(tmp_path),
            "JAX_LOG_COMPILES": "1",
            "PYTHONPATH": str(ROOT),
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(
            [sys.executable, *arguments], cwd=tmp_path, env=os.environ | settings, **pipes
        )

    logs = []
    for job in [start("first"), start("second")]:
        logs.append(job.communicate()[0])
        assert "Warning" not in logs[-1] and job.returncode == 0
    assert "_burst" in "".join(logs)
    assert "_burst" not in start("third").communicate()[0]


@pytest.mark.slow
def test_the_benchmarks_run(tmp_path):
    sections = ["accuracy", "stiff", "tables", "kernels", "derivatives", "tools"]
    python("-m", "benchmarks", "--quick", "--only", *sections, "--output", tmp_path, cwd=ROOT)
    assert "Time to accuracy" in (tmp_path / "report.md").read_text(encoding="utf-8")
    assert (tmp_path / "accuracy.png").exists()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model", "goodwin"),
        ("model", mf.models.Goodwin),
        ("grid", 48),
        ("light", "square"),
        ("protocols", mf.Protocol("K", 0.3)),
        ("diversity", {"K": mf.initial.Normal(0.5, variance=0.1)}),
        ("wiring", "nearest"),
        ("fluctuations", {"K": 0.1}),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named_by_every_command(key, value):
    commands = [getattr(mf, name) for name in (*COMMANDS, "pure_solve", "pure_simulate")]
    for command in (c for c in commands if key in inspect.signature(c).parameters):
        data = {"data": ROOT / "examples" / "recording.csv"} if command is mf.fit else {}
        data = {"cost": "x"} if command is mf.control else data
        with pytest.raises(mf.errors.InputError, match=rf"^{key}\S* cannot be .* such as"):
            command(**{"model": mf.models.Goodwin(), key: value}, **data)


@pytest.mark.parametrize(
    ("arguments", "spared"),
    [
        ("--help", "hydra"),
        ("--version", "hydra"),
        ("fit --help", "jax"),
        ("solve model.k=1", "jax"),
    ],
)
def test_help_and_typos_wait_for_no_solver(arguments, spared):
    script = (
        "import atexit, sys; from meanfield.cli.main import main\n"
        f"atexit.register(lambda: print({{'numpy', {spared!r}}} & sys.modules.keys()))\n"
        f"try: main({arguments.split()})\nexcept SystemExit: pass"
    )
    assert python("-c", script, cwd=ROOT).endswith("set()\n")


def test_the_stored_schema_follows_the_signatures():
    assert schema.stored() == signatures.derived(), "run python -m meanfield.cli.signatures"


def test_private_names_of_jax_stay_in_the_backend_and_no_library_is_patched():
    for path in [*(ROOT / "meanfield").rglob("*.py"), *(ROOT / "hydra_plugins").rglob("*.py")]:
        text = path.read_text()
        assert not re.search(r"mock\b|clear_caches|copyreg|__kwdefaults__", text), path
        assert path.parent.name == "backend" or not re.search(r"jax(lib)?[.\w]*\._\w", text), path
        imports = [
            n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)
        ]
        imported = {
            (name.asname or name.name).partition(".")[0]
            for node in imports
            for name in node.names
            if not (getattr(node, "module", None) or name.name).startswith("meanfield")
        }
        changed = re.findall(r"^ *(\w+)\.[\w.]+ = |setattr\((\w+)", text, re.MULTILINE)
        assert not imported & {name for pair in changed for name in pair}, path
