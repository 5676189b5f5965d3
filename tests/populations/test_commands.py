"""Several populations in each of the other commands, and what is made of their results."""

import numpy as np
import pandas as pd
import pytest

import meanfield as mf
from meanfield.errors import Interrupted
from meanfield.models import Populations
from tests.support import first_quick, populations
from tests.support.populations import FOLDER, cell, loop, loop_means, read
from tests.support.processes import assert_same


def exact_loop(time, C=1.5, k=1):
    return loop_means(time, lambda t, a, b: [-a - C * b, C * a - k * b])


@pytest.mark.slow
def test_the_stationary_linear_pair():
    result = mf.steady(read("linear_pair"))
    np.testing.assert_allclose(result.mean[0], np.array([3, 2, 2]) / 7, rtol=2e-3)
    np.testing.assert_allclose(result.variance[0], [0.2, 0.2, 0.4 / 3], rtol=2e-3)
    np.testing.assert_allclose(result.summary["eigenvalues"][0], [-0.75, 1.713914], rtol=2e-3)
    assert result.population("b")["density"].dims == ("snapshot", "cell_b.y", "cell_b.w")


@pytest.mark.slow
def test_stationary_excitation_and_inhibition():
    result = mf.steady(read("excitation_inhibition"))
    rates = [result.summary["populations"][name]["firing_rate"] for name in "EI"]
    np.testing.assert_allclose(rates, populations.balanced_rates(), rtol=2e-3)


@pytest.mark.slow
def test_a_hopf_point_from_a_delay_between_populations():
    """(λ + 1)² = −C² exp(−λτ) has a root iω with ω² = C² − 1 at τ = (π − 2 arctan ω)/ω."""
    model = loop("delay(m_b, lag)", lag=1)
    found = mf.bifurcate(model, parameter="lag", range=(1, 1.6), cycles=False)
    (hopf,), omega = found.summary["bifurcations"], np.sqrt(1.25)
    assert hopf["value"] == pytest.approx((np.pi - 2 * np.arctan(omega)) / omega, rel=1e-3)
    assert hopf["period"] == pytest.approx(2 * np.pi / omega, rel=1e-3)


@pytest.mark.slow
@first_quick("system", ["particles", "density"])
def test_a_forced_cycle(system):
    model = loop()
    if system == "particles":
        quiet = {"diffusion": {}, "parameters": {"L": 0}}
        entries = {"a": cell("L - x - 1.5*m_b", fields={"m_a": "x"}, share=0.25, **quiet)}
        entries["b"] = cell("1.5*m_a - x", fields={"m_b": "x"}, **quiet)
        model = Populations(populations=entries)
    result = mf.cycle(model, light=mf.Light("sine", 1, period=2 * np.pi, cells="a"), system=system)
    gains = np.linalg.solve(np.array([[1 + 1j, 1.5], [-1.5, 1 + 1j]]), [1, 0])
    np.testing.assert_allclose(
        np.ptp(result["population_readout"].values, 0), abs(gains), rtol=5e-3
    )
    assert result.summary["amplitude"] == pytest.approx(abs(gains @ [0.25, 0.75]), rel=5e-3)


@pytest.mark.slow
def test_the_free_rhythm_of_a_core_and_a_shell_is_that_of_a_long_run():
    model = read("core_shell").replace(C=1, B=0.3)
    found = mf.cycle(model).summary["period"]
    summary = mf.solve(model, end=1200, discard=900, scheme="remap", grid=mf.Grid(32)).summary
    periods = [own["period"] for own in summary["populations"].values()]
    np.testing.assert_allclose(periods, found, rtol=1e-3)


@pytest.mark.slow
@first_quick("count", [None, 40_000])
def test_a_scan(count, tmp_path):
    result = mf.scan(loop(), parameter="b.k", values=[1, 2], end=2, save_every=0.5, count=count)
    exact = np.array([exact_loop(result.time, k=k) for k in (1, 2)])
    for name in ("mean", "population_readout", "fields"):
        np.testing.assert_allclose(result[name], exact, atol=0.015 if count else 1e-3)
    np.testing.assert_allclose(result["population_amplitude"], np.ptp(exact[:, 1:], 1), atol=0.02)
    assert list(result.plot(tmp_path)) == ["scan"]


@first_quick("count", [None, 20_000], count=0)
def test_a_fit(count):
    time = np.linspace(0, 3, 31)
    data = time, exact_loop(time, C=2, k=0.5)[:, 1]
    settings = {"free": ["C", "b.k"], "readout": "b.x", "calibrate": False, "count": count}
    found = mf.fit(loop(), data=data, **settings).summary["parameters"]
    assert found == pytest.approx({"C": 2, "b.k": 0.5}, rel=0.1 if count else 5e-3)


@pytest.mark.slow
def test_the_densities_converge_to_the_exact_ones():
    result = mf.converge(loop(), exact=True, grids=[64, 128, 256], precision="float64")
    assert result["order"].sel(norm="L1")[-1] > 1.8 and result["error"].min() < 2e-3
    coarse = mf.converge(loop(), grids=[64, 128, 512], precision="float64")
    np.testing.assert_allclose(coarse["error"][0], result["error"][0, :2], rtol=0.15)


@pytest.mark.slow
def test_a_comparison(tmp_path):
    result = mf.compare(loop(), end=1, count=400, replicas=50, grids=[64])
    assert result["count"].values.tolist() == [10, 30, 100, 300, 400]
    assert (abs(result.mean - result["particles_mean"]) < 4 * result["particles_mean_error"]).all()
    assert (result["kl"][-1] < 3 * result["kl_floor"][-1]).all()
    assert {"means_a", "marginals_b"} <= result.plot(tmp_path).keys()


@pytest.mark.slow
def test_a_tolerance_is_met():
    result = mf.solve(loop(), end=2, tolerance=1e-4)
    assert np.abs(result.mean - exact_loop(result.time)).max() < 1e-4 * np.sqrt(0.2)


@pytest.mark.slow
@first_quick("command", [mf.solve, mf.simulate])
def test_a_stopped_run_ends_as_an_unbroken_one(command, tmp_path, signalling):
    settings = {"model": loop("delay(m_b, 0.5)"), "end": 2, "save_every": 0.1}
    command(**settings, output=tmp_path / "whole")
    signalling(15, 1)
    with pytest.raises(Interrupted):
        command(**settings, output=tmp_path / "broken")
    command(**settings, output=tmp_path / "broken", resume=True)
    assert_same(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.slow
def test_a_run_starts_from_anothers_checkpoint(tmp_path):
    settings = {"scheme": "remap", "estimate_error": False}
    first = mf.solve(read("core_shell"), end=12, output=tmp_path, **settings)
    second = mf.solve(mf.initial.start_from(read("core_shell"), tmp_path), end=1, **settings)
    np.testing.assert_allclose(second.mean[0], first.mean[-1], atol=1e-3)
    assert np.abs(first.mean[-1, :3].values - first.mean[-1, 3:].values).max() > 0.02


@pytest.mark.slow
def test_the_command_line(meanfield, tmp_path):
    run = meanfield(
        "solve",
        f"model={FOLDER / 'core_shell.yaml'}",
        *("model.C=0.2", "model.core.K=0.6", "model.shell.initial.x.mean=1.1"),
        *("+diversity.core.K={mean:0.6,sd:0.05}", "light=sine", "light.level=0.03"),
        *("light.cells=core", "grid.cells={core:16,shell:20}", "grid.nodes=2", "scheme=remap"),
        *("time.end=2", "estimate_error=false", "output=run"),
    )
    assert run.code == 0, run.err
    assert all(word in run.out for word in ("all cells", "core", "shell"))
    result = mf.load(tmp_path / "run")
    model = result.config["model"]
    assert (model["C"], model["core"]["K"], model["shell"]["K"]) == (0.2, 0.6, 0.5)
    assert list(result.config["diversity"]) == ["core.K"]
    assert (result.data.sizes["cell_core.x"], result.data.sizes["cell_shell.x"]) == (16, 20)
    np.testing.assert_allclose(result["population_readout"][0], [1, 1.1], atol=1e-3)
    figures = {path.stem for path in tmp_path.glob("run/*.png")}
    assert {"populations", "means_core", "joint_shell"} <= figures

    assert meanfield("export", "run").code == 0
    table = pd.read_csv(tmp_path / "run" / "series.csv")
    np.testing.assert_allclose(table["population_mass_shell"], 0.75, atol=1e-5)
    np.testing.assert_allclose(table["fields_m_core"], table["mean_core.x"], atol=1e-5)
