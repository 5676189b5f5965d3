import re
import socket

import pytest

import meanfield as mf
from meanfield.backend import parallel
from tests.support import ROOT, rows
from tests.support.processes import assert_same, finish, start

SHORT = "precision=float64 time.end=1 time.save_every=0.5"
GOODWIN = f"solve grid.cells=[12,8,8] scheme=fifth time.snapshots=[1] {SHORT}"
PLANE = (
    f"solve model={ROOT}/examples/kramers.yaml grid.cells=[12,8] model.initial.v.mean=1 "
    f"time.snapshots=[1] {SHORT}"
)
RING = (
    f"solve model={ROOT}/examples/aggregation.yaml grid.cells=24 +diversity.A.sd=0.1 "
    f"grid.nodes=2 {SHORT}"
)
VARYING = f"solve model={ROOT}/examples/locke.yaml grid.cells=[12,12,5,4] {SHORT}"
CELLS = f"simulate model=kuramoto particles.count=40 +diversity.K.sd=0.1 {SHORT}"
REPLICAS = f"{CELLS} particles.replicas=7 wiring=random"


@rows(
    "command, counts",
    [(f"{PLANE} estimate_error=false", "1,4")],
    [
        (f"{GOODWIN} estimate_error=false", "1,4"),
        (CELLS, "1,4"),
        (RING, "1,2"),
        *(
            (f"{command} scheme=remap estimate_error=false", "1,4")
            for command in (PLANE, RING, VARYING)
        ),
        (REPLICAS, "1,4"),
        (
            f"simulate model={ROOT}/examples/inhibition.yaml time.end=30 precision=float64",
            "1,2",
        ),
        (f"solve model={ROOT}/tests/problems/delayed.yaml {SHORT}", "1,2"),
        (f"solve model={ROOT}/examples/swarm.yaml {SHORT}", "1,2"),
    ],
)
def test_several_devices_give_the_result_of_one(tmp_path, command, counts):
    finish(start([*command.split(), "-m", f"devices={counts}", "output=run"], tmp_path))
    for job in range(1, counts.count(",") + 1):
        assert "× cpu" in mf.load(tmp_path / "run" / str(job)).data.attrs["device"]
        assert_same(tmp_path / "run" / "0", tmp_path / "run" / str(job), 1e-12)


@rows(
    "command",
    [],
    [(f"{GOODWIN} estimate_error=false",), (CELLS,), (REPLICAS,), (f"{PLANE} scheme=remap",)],
)
def test_two_processes_give_the_result_of_one_and_can_resume(tmp_path, command):
    def together(*more):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            hosts = ["hosts.count=2", f"hosts.coordinator=127.0.0.1:{probe.getsockname()[1]}"]
        arguments = [
            *command.split(),
            "time.max_step=0.05",
            *more,
            *hosts,
            "devices=2",
            "output=two",
        ]
        processes = [start([*arguments, f"hosts.rank={rank}"], tmp_path) for rank in (0, 1)]
        try:
            return [finish(process) for process in processes]
        finally:
            processes[1].kill()

    longer = ["time.end=2", "time.max_step=0.05", "time.discard=0.25"]
    finish(start([*command.split(), *longer, "output=one"], tmp_path))
    first, second = together()
    assert "Results are in" in first and "Results are in" not in second
    assert "Resuming" in together(*longer, "resume=true")[0]
    assert_same(tmp_path / "one", tmp_path / "two", 1e-12)


def test_refusals_name_what_would_work(monkeypatch):
    with pytest.raises(mf.errors.InputError, match="devices=4000 is more than the"):
        mf.solve(mf.models.Goodwin(), devices=4000)
    monkeypatch.setattr(parallel, "mesh", lambda count: None)
    with pytest.raises(mf.errors.InputError, match=r"grid.cells=50 .* the nearest that does is 48"):
        mf.solve(mf.models.Goodwin(), grid=mf.Grid(50), devices=8)
    with pytest.raises(
        mf.errors.InputError, match=r"particles.count=11 .* the nearest that does is 12"
    ):
        mf.simulate(mf.models.Goodwin(), count=11, devices=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "first, second, message",
    [
        ("output=taken", "output=taken", "already holds a result"),
        ("output=taken/result.h5/x", "output=free", "Not a directory|cannot be written"),
        ("start=null", "start=missing.npy", "rank 1: missing.npy does not exist"),
        ("output=taken resume=true", "output=taken resume=true", "needs the settings"),
        ("output=taken resume=true", "output=elsewhere resume=true", "Only some hosts see"),
        ("device=auto", "device=gpu", "rank 1: device=gpu cannot be met"),
        ("grid.cells=31", "grid.cells=31", "does not divide"),
        ("tolerance=0.1 output=taken", "tolerance=0.1 output=taken", "already holds a result"),
    ],
)
def test_a_refusal_on_any_host_ends_all_with_its_message(tmp_path, first, second, message):
    mf.solve(mf.models.Kuramoto(), end=4, output=tmp_path / "taken")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = f"hosts.count=2 hosts.coordinator=127.0.0.1:{probe.getsockname()[1]} devices=2"
    processes = [
        start(f"solve model=kuramoto model.K=0.5 {hosts} hosts.rank={rank} {own}".split(), tmp_path)
        for rank, own in enumerate((first, second))
    ]
    try:
        outputs = [finish(process, 2, timeout=100) for process in processes]
    finally:
        processes[1].kill()
    for output in outputs:
        (line,) = (line for line in output.splitlines() if not line.startswith("[Gloo]"))
        assert re.search(f"^error: .*({message})", line)
