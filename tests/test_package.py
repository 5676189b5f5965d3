import os
import subprocess
import sys
import zipfile

from tests.support import ROOT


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


def test_the_wheel_runs_from_an_empty_folder(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    site, empty = tmp_path / "site", tmp_path / "empty"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    empty.mkdir()
    script = (
        "from meanfield.cli import launch, main; print(launch.config_folder())\n"
        "main.main('solve grid.cells=8 time.end=1 plots=false output=run'.split())"
    )
    out = python("-c", script, cwd=empty, env=os.environ | {"PYTHONPATH": str(site)})
    assert out.startswith(str(site / "meanfield" / "configs"))
    assert (empty / "run" / "result.h5").exists()
