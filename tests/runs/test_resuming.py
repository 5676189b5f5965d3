import itertools
import json
import re
import shutil
import signal
import time

import h5py
import numpy as np
import psutil
import pytest

import meanfield as mf
from meanfield.models import DesaiZwanzig, Kuramoto
from meanfield.storage import checkpoints
from tests.support.processes import assert_same, finish, start

SOLVE = (
    "solve model=kuramoto time.end=30 time.snapshots=[2,29] light=square "
    "light.level=0.1 light.day=7.5"
)
CELLS = (
    "simulate model=kuramoto time.end=20 particles.count=40 "
    "+fluctuations.K={sd:0.1,correlation_time:3}"
)
BATCHES = f"{CELLS} particles.replicas=5 particles.chunk=2"

KILL_IN_A_WRITE = """
import itertools, os, signal
from meanfield.storage import files
writes, write = itertools.count(), files._Forgiving.write
def dying(self, data):
    if {name!r} in str(self.name) and next(writes) == {count}:
        write(self, bytes(data)[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write(self, data)
files._Forgiving.write = dying
"""

KILL_AFTER_A_CHECKPOINT = """
import itertools, os, signal
from meanfield.storage import checkpoints
written, write = itertools.count(), checkpoints.write
def dying(*arguments):
    write(*arguments)
    if next(written) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
checkpoints.write = dying
"""

# Or a fast machine may be done before it is killed from outside.
SLOW_CHECKPOINTS = """
import time
from meanfield.storage import checkpoints
write = checkpoints.write
checkpoints.write = lambda *arguments: (write(*arguments), time.sleep(0.05))
"""


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize("command", [SOLVE, CELLS, BATCHES])
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(tmp_path, command):
    random, checkpoint = np.random.default_rng(5), tmp_path / "broken" / "checkpoint.h5"
    finish(start([*command.split(), "output=whole"], tmp_path))
    arguments = [*command.split(), "output=broken", "resume=true", "checkpoint_every=0"]

    process = start(arguments, tmp_path, before=SLOW_CHECKPOINTS)
    wait_for(checkpoint.exists, process)
    time.sleep(random.uniform(0.02, 0.1))
    process.kill()
    finish(process, -signal.SIGKILL)
    for name in ("checkpoint", "draft"):
        dying = KILL_IN_A_WRITE.format(name=name, count=random.integers(40, 120))
        finish(start(arguments, tmp_path, before=dying), -signal.SIGKILL)

    assert "Resuming from the checkpoint" in finish(
        start([*arguments, "checkpoint_every=9"], tmp_path)
    )
    assert_same(tmp_path / "whole", tmp_path / "broken")
    assert len(list(checkpoint.parent.iterdir())) == 3  # nothing half written is left


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "command", "settings"),
    [
        (mf.solve, "solve", {}),
        (
            mf.simulate,
            "simulate particles.count=40 particles.replicas=3 particles.chunk=1",
            {"count": 40, "replicas": 3, "chunk": 1},
        ),
    ],
    ids=["solve", "simulate"],
)
def test_a_killed_run_resumes(tmp_path, capsys, solver, command, settings):
    whole = solver(Kuramoto(), end=4, **settings, output=tmp_path / "whole")
    arguments = f"{command} model=kuramoto time.end=4 output=broken checkpoint_every=0".split()
    finish(start(arguments, tmp_path, before=KILL_AFTER_A_CHECKPOINT), -signal.SIGKILL)
    solver(Kuramoto(), end=4, **settings, output=tmp_path / "broken", resume=True, progress=True)
    done = re.search(r"Resuming .* after (\d+) steps", capsys.readouterr().err)
    assert 0 < int(done[1]) < whole.summary["steps"]
    assert_same(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.parametrize(
    ("number", "solver", "settings", "burst"),
    [
        (signal.SIGTERM, mf.solve, {"snapshots": [0, 3]}, 3),
        (signal.SIGINT, mf.simulate, {"count": 40}, 2),
        *(
            (signal.SIGUSR1, mf.simulate, {"count": 40, "replicas": 3, "chunk": 1}, b)
            for b in (2, 8, 13)
        ),
    ],
)
def test_a_signal_leaves_a_checkpoint(tmp_path, signalling, number, solver, settings, burst):
    settings = {"model": Kuramoto(), "end": 4, **settings}
    solver(**settings, output=tmp_path / "whole")
    signalling(number, burst)
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        solver(**settings, output=tmp_path / "broken")
    assert mf.load(tmp_path / "broken").data.attrs["status"] == "stopped: interrupted"
    assert (tmp_path / "broken" / "checkpoint.h5").exists()
    solver(**settings, output=tmp_path / "broken", resume=True)
    assert_same(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.parametrize("number", [signal.SIGUSR2, signal.SIGTERM], ids=["warning", "pre-emption"])
def test_a_handler_such_as_submitits_runs_after_the_checkpoint(tmp_path, signalling, number):
    seen = []
    earlier = signal.signal(number, lambda *_: seen.append((tmp_path / "checkpoint.h5").exists()))
    try:
        signalling(number, 2)
        mf.solve(Kuramoto(), end=4, output=tmp_path)
    finally:
        signal.signal(number, earlier)
    assert seen == [True]


@pytest.mark.parametrize(
    ("solver", "settings"),
    [
        (mf.solve, {}),
        (mf.simulate, {"count": 40}),
        (mf.simulate, {"count": 40, "replicas": 3, "chunk": 1}),
    ],
)
def test_a_finished_run_is_extended_or_left_alone(tmp_path, solver, settings):
    settings = {"model": Kuramoto(), "discard": 1, "max_step": 0.02, **settings}
    solver(**settings, end=7, output=tmp_path / "whole")
    settings |= {"output": tmp_path / "parts", "resume": True}
    solver(**settings, end=4)
    solver(**settings, end=7)
    assert_same(tmp_path / "whole", tmp_path / "parts")
    written = (tmp_path / "parts" / "result.h5").stat().st_mtime_ns
    solver(**settings, end=7)
    for changes, message in [
        ({"model": Kuramoto(K=0.5)}, "model.K was 0.4 and is now 0.5"),
        ({"model": DesaiZwanzig()}, "model.name was kuramoto"),
        ({"end": 5}, "give 7 or more"),
        (
            {"grid": mf.Grid(64)} if solver is mf.solve else {"seed": 1},
            r"grid.cells was \[128\]|seed was 0",
        ),
    ]:
        with pytest.raises(mf.errors.InputError, match=message):
            solver(**{**settings, "end": 9, **changes})
    assert (tmp_path / "parts" / "result.h5").stat().st_mtime_ns == written


def test_an_end_between_two_saves_stays_in_the_extended_run(tmp_path):
    for end in (1.5, 2.5, 4):
        result = mf.solve(Kuramoto(), end=end, output=tmp_path, resume=True)
    assert result.time.values.tolist() == [0, 1, 1.5, 2, 2.5, 3, 4]


@pytest.mark.slow
def test_a_full_disk_is_named_and_spoils_nothing(tmp_path):
    arguments = [*SOLVE.split(), "time.save_every=0.2", "resume=true", "checkpoint_every=0"]
    finish(start([*arguments, "output=whole", "checkpoint_every=null"], tmp_path))
    most = (tmp_path / "whole" / "result.h5").stat().st_size - 30_000
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({most}, {most}))"
    output = finish(start([*arguments, "output=full"], tmp_path, before=limit), 1)
    assert "make room, and add resume=true" in output and "Traceback" not in output
    assert "Resuming" in finish(start([*arguments, "output=full", "checkpoint_every=9"], tmp_path))
    assert_same(tmp_path / "whole", tmp_path / "full")


@pytest.fixture
def kill(monkeypatch, tmp_path, signalling):
    """Stop a run just after a numbered checkpoint, and leave its folder as SIGKILL would."""
    signalling(None, None)  # for its short bursts

    def killed(solver, number, output, **settings):
        write, written = checkpoints.write, itertools.count()

        def dying(folder, checkpoint):
            write(folder, checkpoint)
            if next(written) == number:
                shutil.copytree(folder, tmp_path / "remains")
                raise SystemError

        with monkeypatch.context() as patch, pytest.raises(SystemError):
            patch.setattr(checkpoints, "write", dying)
            solver(**settings, output=output, checkpoint_every=0)
        shutil.rmtree(output)
        (tmp_path / "remains").rename(output)

    return killed


CHUNKED = {"model": Kuramoto(), "end": 4, "count": 40, "replicas": 3, "chunk": 1}


def test_a_killed_run_is_not_taken_for_the_one_that_it_was_overwriting(tmp_path, kill):
    folder, other = tmp_path / "run", CHUNKED | {"model": Kuramoto(K=0.9)}
    mf.simulate(**CHUNKED, output=folder)
    kill(mf.simulate, 8, folder, **other, overwrite=True)
    with pytest.raises(mf.errors.InputError, match=r"model.K was 0.9 and is now 0.4"):
        mf.simulate(**CHUNKED, output=folder, resume=True)
    resumed = mf.simulate(**other, output=folder, resume=True)
    np.testing.assert_array_equal(resumed.mean, mf.simulate(**other).mean)


def test_a_killed_extension_keeps_the_shorter_result_and_resumes(tmp_path, kill, capsys):
    settings, folder = CHUNKED | {"discard": 1, "max_step": 0.02}, tmp_path / "run"
    mf.simulate(**settings | {"end": 2}, output=folder)
    kill(mf.simulate, 8, folder, **settings, resume=True)
    assert mf.load(folder).time[-1] == 2
    mf.simulate(**settings, output=folder, resume=True, progress=True)
    assert "Resuming from the checkpoint" in capsys.readouterr().err
    mf.simulate(**settings, output=tmp_path / "whole")
    assert_same(tmp_path / "whole", folder)


def test_a_checkpoint_that_does_not_say_its_settings_is_not_trusted(tmp_path, kill):
    kill(mf.simulate, 8, tmp_path / "run", **CHUNKED | {"model": Kuramoto(K=0.9)})
    with h5py.File(tmp_path / "run" / "checkpoint.h5", "r+") as file:
        facts = json.loads(file.pop("facts")[()])
        file["facts"] = json.dumps({key: facts[key] for key in facts.keys() - {"header"}})
    resumed = mf.simulate(**CHUNKED, output=tmp_path / "run", resume=True)
    np.testing.assert_array_equal(resumed.mean, mf.simulate(**CHUNKED).mean)


@pytest.mark.slow
def test_a_full_disk_under_the_tallies_of_chunks_is_named(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))"
    output = finish(
        start([*BATCHES.split(), "cache=false", "output=full"], tmp_path, before=limit), 1
    )
    assert "make room" in output and "Traceback" not in output


def test_a_checkpoint_is_closed_before_it_is_replaced_and_waits_for_no_copy(tmp_path, monkeypatch):
    mf.solve(Kuramoto(), end=2, output=tmp_path)
    events, write, copy = [], checkpoints.write, shutil.copyfile

    def writing(folder, checkpoint):
        held = [file.path for file in psutil.Process().open_files()]
        events.append("open" if str(folder / "checkpoint.h5") in held else "closed")
        assert not list(folder.glob("*.draft"))
        write(folder, checkpoint)

    monkeypatch.setattr(checkpoints, "write", writing)
    monkeypatch.setattr(shutil, "copyfile", lambda *paths: (events.append("copy"), copy(*paths)))
    mf.solve(Kuramoto(), end=4, output=tmp_path, resume=True)
    assert events[-2:] == ["closed", "copy"]
