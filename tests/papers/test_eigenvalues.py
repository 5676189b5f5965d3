"""Fixed points and spectra of the network models."""

import pytest

import meanfield as mf
from meanfield.diversity import Normal
from meanfield.models import Bernard, Gonze, Locke
from meanfield.studies.bernard import held_creb
from tests.support import rows

pytestmark = pytest.mark.filterwarnings("ignore:There is no bifurcation")


def along(model, parameter, span, **settings):
    settings = {"points": 3, "system": "particles", "cycles": False} | settings
    return mf.bifurcate(model, parameter=parameter, range=span, **settings)


def first(result):
    return result.summary["bifurcations"][0]


def leading(result):
    return (result["growth_rate"] + 1j * result["frequency"]).values[:, 0]


def test_the_locke_threshold():
    result = along(Locke(), "g", (0.79, 1))
    assert (first(result)["value"], first(result)["period"]) == pytest.approx(
        (0.801941, 24.1826), abs=1e-4
    )
    assert leading(result)[0] == pytest.approx(-0.002228 + 0.258191j, abs=1e-5)


@pytest.mark.slow
@rows(
    "g, onset, rates, levels",
    [(0.79, 0.10143, None, (1.03051, 1.07129)), (1, None, (0.03148, 0.06399), (1.08679, 1.12094))],
    [(0.75, 0.21281, None, None), (0.9, None, (0.01678, 0.05042), None)],
)
def test_the_drift_of_stratonovich_noise(g, onset, rates, levels):
    result = along(Locke(g=g), "D", (0, 0.4))
    found = [crossing["value"] for crossing in result.summary["bifurcations"]]
    assert found == pytest.approx([onset] if onset else [], abs=1e-3)
    if rates:
        assert leading(result).real[[0, -1]] == pytest.approx(rates, abs=1e-4)
    if levels:
        assert result.mean.sel(variable="V").values[[0, -1]] == pytest.approx(levels, abs=1e-4)


@pytest.mark.slow
def test_diverse_coupling_raises_the_threshold():
    cells = {"count": 1001, "diversity": {"g": Normal(0, quantiles=True)}, "eigenvalues": 2}
    plane = {"second_parameter": "diversity.g.sd", "second_values": [0.1, 0.2, 0.3]}
    result = along(Locke(), "g", (0.78, 0.88), **cells, **plane)
    assert result["threshold"].values[:, 0] == pytest.approx([0.81428, 0.83859, 0.85926], abs=0.002)
    assert result["threshold_period"].values[:, 0] == pytest.approx(
        [23.811, 22.991, 22.110], abs=0.01
    )


@rows("K, light", [], [(0, 0.000809), (0.3, 0.004189), (0.6, 0.006207)])
def test_constant_light_stops_gonze_cells(K, light):
    result = along(Gonze(K=K), "L", (0, 0.01))
    assert first(result)["value"] == pytest.approx(light, rel=0.005)
    if K == 0:
        assert leading(result)[0] == pytest.approx(0.00107 + 0.27093j, abs=1e-5)


@pytest.mark.slow
def test_diversity_stops_gonze_cells():
    cells = {"count": 200, "diversity": {"time_scale": Normal(0, quantiles=True)}, "eigenvalues": 2}
    result = along(Gonze(K=0.6, L=0.0025), "diversity.time_scale.sd", (0, 0.25), points=6, **cells)
    assert first(result)["value"] == pytest.approx(0.05926, abs=1e-3)
    rates = 1000 * leading(result).real[[0, 1, 2, 4, 5]]
    assert rates == pytest.approx([6.179, 1.618, -8.817, -11.762, -10.790], abs=2e-3)


@pytest.mark.slow
def test_a_bernard_cell():
    fold, hopf = along(Bernard(), "K", (0.9, 0.3), points=9).summary["bifurcations"]
    assert (fold["kind"], fold["value"]) == ("real", pytest.approx(0.435, abs=5e-4))
    assert (hopf["kind"], hopf["value"]) == ("hopf", pytest.approx(0.49405, abs=1e-5))
    assert leading(along(held_creb(), "X2", (1, 5)))[0] == pytest.approx(
        -0.0431 + 0.3690j, abs=1e-3
    )
    assert along(held_creb(), "X2", (5, 0.1), points=9)["stable"].all()
