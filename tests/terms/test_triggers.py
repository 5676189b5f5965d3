"""Events with a trigger, against exact solutions and SciPy's own location of events."""

import jax
import numpy as np
import pytest
from scipy import integrate

import meanfield as mf
from meanfield.errors import DivergenceError, InputError
from meanfield.models import Equations

slow = pytest.mark.slow


def clock(*events, **more):
    """x is the time, and y is only moved by the `events`."""
    keys = {"variables": {"x": [0, 20], "y": [-100, 100]}, "drift": {"x": 1, "y": 0}}
    return Equations(**keys | {"initial": {"x": 0, "y": 0}, "events": events} | more)


def paths(model, name="y", **settings):
    settings = {"count": 1, "end": 6, "estimate_error": False, "precision": "float64"} | settings
    return mf.simulate(model, **settings)["trace"].sel(variable=name).values.squeeze()


def test_each_cell_is_reset_at_its_own_moments():
    """Cells relax towards a, and go back to 0 from 1. Some do so twice within one step."""
    drives = np.array([1.2, 2.0, 7.0, 45.0])
    model = Equations(
        variables={"v": [0, 4]},
        parameters={"a": 2},
        drift={"v": "a - v"},
        initial={"v": 0},
        events=[{"when": "v > 1", "set": {"v": 0}}],
    )
    found = paths(model, "v", count=4, max_step=0.05, diversity={"a": mf.diversity.Values(drives)})
    since = np.arange(7)[:, None] % np.log(drives / (drives - 1))
    np.testing.assert_allclose(found, -drives * np.expm1(-since), atol=2e-4)


COUNT = {"set": {"y": "y + 1"}}
RULES = {
    "a window narrower than a step": (
        [{"when": "(x > 2.51)*(x < 2.512)", **COUNT}],
        [0, 0, 0, 1, 1, 1, 1],
    ),
    "an instant": ([{"when": "mod(t, 2) == 0.5", **COUNT}], [0, 1, 1, 2, 2, 3, 3]),
    "on a save": ([{"when": "t >= 2*(y + 1)", **COUNT}], [0, 0, 1, 1, 2, 2, 3]),
    "true from the start": ([{"when": "x < 3", **COUNT}], [0] * 7),
    "at the start": ([{"when": "x < 3", "at_start": True, **COUNT}], [1] * 7),
    "waiting side by side": (
        [{"when": "mod(x, 1) > 0.25", "delay": 3, "set": {"y": "x"}}],
        [0, 0, 0, 0, 0.25, 1.25, 2.25],
    ),
    "values when it happens": (
        [{"when": "x > 1.5", "delay": "x - 0.25", "values_from_trigger": False, "set": {"y": "x"}}],
        [0, 0, 0, 2.75, 2.75, 2.75, 2.75],
    ),
    "cancelled": (
        [
            {"when": "(x > 0.5)*(x < 1.5)", "delay": 2, "persistent": False, "set": {"y": 50}},
            {"when": "(x > 0.5)*(x < 1.5)", "delay": 2, **COUNT},
        ],
        [0, 0, 0, 1, 1, 1, 1],
    ),
    "priorities and a cascade": (
        [
            {"when": "x > 1.5", "priority": 1, "values_from_trigger": False, "set": {"y": "10*y"}},
            {"when": "x > 1.5", "priority": 3, "set": {"y": 2}},
            {"when": "y == 2", "priority": 2, **COUNT},
        ],
        [0, 0, 30, 30, 30, 30, 30],
    ),
}


@slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("rule", RULES)
def test_the_rules_of_sbml(rule, precision):
    events, expected = RULES[rule]
    found = paths(clock(*events), max_step=0.3, precision=precision)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@slow
@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("heun", 2), ("euler", 1)])
def test_an_event_keeps_the_order_of_the_integrator(integrator, order):
    def swing(_, u):
        return u[1], -np.sin(u[0])

    def wall(_, u):
        return u[0] + 0.3

    wall.terminal, wall.direction, time, state = True, -1, 0, [1, 0]
    while time < 6:
        found = integrate.solve_ivp(swing, (time, 6), state, events=wall, rtol=1e-12, atol=1e-13)
        time, state = found.t[-1], found.y[:, -1] * [1, -0.8]
    model = Equations(
        variables={"x": [-2, 2], "v": [-2, 2]},
        drift={"x": "v", "v": "-sin(x)"},
        initial={"x": 1, "v": 0},
        events=[{"when": "x < -0.3", "set": {"v": "-0.8*v"}}],
    )
    errors = [
        abs(paths(model, "x", integrator=integrator, max_step=dt)[-1] - state[0])
        for dt in (0.04, 0.005)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(8) > order - 0.3


@slow
def test_light_delays_and_fields_can_set_an_event_off():
    events = [
        {"when": "delay(x, 1) > 1.5", **COUNT},
        {"when": "m > 3.5", "set": {"y": "y + 10"}},
        {"when": "L > 0.5", "set": {"y": "y + 50"}},
    ]
    model = clock(*events, fields={"m": "x"}, parameters={"L": 0})
    found = paths(model, count=3, protocols=[mf.Protocol("L", 1, 4.5)], max_step=0.1)
    np.testing.assert_allclose(found.T, [[0, 0, 0, 1, 11, 61, 61]] * 3)


@slow
def test_populations_have_their_own_events():
    first = clock({"when": "x > 1.5", **COUNT}, fields={"m": "y"}).keys()
    second = clock({"when": "m > 0.5", "delay": 2, "set": {"y": 7}}, fields={"m": "x"}).keys()
    model = mf.models.Populations(populations={"a": first, "b": second | {"fields": {}}})
    found = mf.simulate(model, count=4, end=5, max_step=0.1, estimate_error=False).mean
    np.testing.assert_allclose(
        found.sel(variable=["a.y", "b.y"]).T, [[0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 7, 7]]
    )


@slow
def test_the_error_covers_crossings_that_noise_hides():
    """A counter of passages from 0 to 1, whose mean by renewal theory is t + D - ½."""
    model = Equations(
        variables={"x": {"range": [-3, 1], "walls": False}, "y": [0, 100]},
        drift={"x": 1, "y": 0},
        diffusion={"x": 0.1},
        initial={"x": 0, "y": 0},
        events=[{"when": "x > 1", "set": {"x": 0, "y": "y + 1"}}],
    )
    with pytest.warns(mf.AccuracyWarning, match="The error"):
        result = mf.simulate(model, count=20_000, end=8, max_step=0.02)
    y = result.mean.sel(variable="y")
    spread = np.sqrt(y.var() + result.variance.sel(variable="y").mean())
    assert 0 < (7.6 - y[-1]) / spread < result.summary["error"] < 0.5


@slow
def test_a_run_resumes_with_events_under_way(tmp_path):
    model = clock({"when": "mod(x, 1) > 0.25", "delay": 3, "set": {"y": "x"}})
    paths(model, end=3, output=tmp_path)
    assert paths(model, output=tmp_path, resume=True)[-1] == pytest.approx(2.25)


@slow
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([{"when": "x > 1", "set": {"x": 1}}], "times in one step"),
        ([{"when": "mod(x, 1) > 0.5", "delay": 4, "waiting": 2, **COUNT}], "raise its key waiting"),
        ([{"when": "x > 1", "delay": "-x", **COUNT}], "delay was negative"),
        ([{"when": "x > 1", "priority": 1, **COUNT}] * 2, "same priority"),
    ],
)
def test_what_cannot_be_followed_stops_the_run(events, message):
    with pytest.raises(DivergenceError, match=message):
        paths(clock(*events))


@slow
def test_there_is_no_gradient():
    model = clock({"when": "x > a", **COUNT}, parameters={"a": 1})
    run = mf.pure_simulate(model, count=1, end=2, mode="forward")
    with pytest.raises(InputError, match="no derivative"):
        jax.jacfwd(lambda a: run({"a": a})["mean"])(1.0)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "x > 1", "time": 2}, "time"),
        ({"when": "ghost > 1"}, "cannot use ghost"),
        ({"when": "x > 1", "set": {"z": 1}}, "set.z"),
        ({"when": "x > 1", "persistent": "perhaps"}, "persistent"),
        ({"when": "x > 1", "waiting": 1e9}, "waiting"),
    ],
)
def test_a_bad_event_is_named(event, message):
    with pytest.raises(InputError, match=message):
        clock(event)


def lit_daily(**changes):
    """Light is on for the first `hours` of each day, and x relaxes towards it."""
    keys = {
        "variables": {"x": [-1, 2], "light": [0, 2], "day": [0, 9]},
        "parameters": {"hours": 12, "D": 0.002},
        "drift": {"x": "0.2*(light - x)", "light": 0, "day": 0},
        "diffusion": {"x": "D"},
        "initial": {"x": {"mean": 0, "variance": 0.01}, "light": 1, "day": 0},
        "events": [
            {"when": "t >= 24*day + hours", "set": {"light": 0}},
            {"when": "t >= 24*(day + 1)", "set": {"light": 1, "day": "day + 1"}},
        ],
    }
    return Equations(**keys | changes)


def lit_mean(hours):
    x = 0
    for _ in range(2):
        x = (1 + (x - 1) * np.exp(-0.2 * hours)) * np.exp(-0.2 * (24 - hours))
    return x


@slow
@pytest.mark.parametrize("scheme", ["paper", "fifth", "remap", "implicit"])
def test_a_density_follows_events_that_go_by_the_clock(scheme):
    result = mf.solve(lit_daily().replace(hours=16.3), end=48, scheme=scheme)
    assert result.mean[-1].item() == pytest.approx(lit_mean(16.3), abs=2e-3)


@slow
def test_the_other_commands_follow_them_too():
    model = lit_daily()
    scanned = mf.scan(model, parameter="D", values=[0.002, 0.004], end=48, system="density")
    pure = mf.pure_solve(model, end=48, scheme="fifth")({})
    both = mf.compare(model, end=48, count=1000, counts=[100], scheme="fifth")
    ladder = mf.converge(model, end=48, grids=[32, 64, 128], scheme="fifth")
    for means in (scanned["mean"].values, pure["mean"], both["mean"].values, ladder["mean"].values):
        assert np.ravel(means)[-1] == pytest.approx(lit_mean(12), abs=0.01)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (
            lit_daily(events=[{"when": "x > 0.5", "set": {"light": 0}}]),
            {},
            "cannot follow an event",
        ),
        (lit_daily(diffusion={"x": "D", "day": "D"}), {}, "cannot follow an event"),
        (lit_daily(), {"protocols": [mf.Protocol("hours", 8, 30)]}, "events read hours"),
    ],
)
def test_a_density_refuses_other_events(model, settings, message):
    with pytest.raises(InputError, match=message):
        mf.solve(model, **settings)


@slow
def test_replicas_have_their_own_events_however_they_are_batched():
    model = clock(
        {"when": "x > 1", "delay": 0.3, "set": {"x": 0, "y": "y + 1"}}, diffusion={"x": 0.1}
    )
    settings = {"count": 5, "replicas": 4, "end": 4, "estimate_error": False}
    whole, parts = (mf.simulate(model, chunk=chunk, **settings) for chunk in (4, 1))
    assert whole.mean[-1, 1] > 2 and whole["mean_error"][-1, 1] > 0
    np.testing.assert_allclose(whole.mean, parts.mean, atol=1e-4)


@slow
def test_a_class_and_diverse_cells_at_the_start():
    class Counter(mf.models.Model):
        a: float = 1.0

        variables = (mf.models.Variable("y", 0, 9),)
        initial = {"y": mf.initial.Normal(0, variance=0)}  # noqa: RUF012
        processes = {"events": [{"when": "a > 1.5", "at_start": True, "set": {"y": "a"}}]}  # noqa: RUF012

        def drift(self, time, state, field):
            return (0.0,)

    found = paths(Counter(), count=3, end=1, diversity={"a": mf.diversity.Values([1, 2, 3])})
    np.testing.assert_array_equal(found, [[0, 2, 3]] * 2)
