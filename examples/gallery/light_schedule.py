r"""A light schedule against jet lag

The core and the shell of [the jet-lag example](jet_lag.md) are entrained to a daily light, and then
travel 8 hours east. For ten days the light on the core may be anything from dark to its usual
level, in pieces of four hours. After that it follows the new day.

`control` finds the schedule under which the shell's mean keeps nearest to the rhythm that it will
have in the end:

$$\int_0^{240} (m_\mathrm{shell} - m_\mathrm{target})^2\,dt.$$

The picture compares it with simply living by the new day. The best light hardly speeds the first
week, and lowers the cost by only a few per cent. But it stops the shell from overshooting, so that
the jet lag ends in about half the time. 10,000 particles replay both lights, and their costs agree
within 5%.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

model = mf.models.Populations(
    parameters={"C": 0.3, "B": 0.03},
    populations={
        "core": {
            "share": 0.25,
            "model": mf.models.Goodwin(K=0.5, D=0.01, tau=6.4885),
            "fields": {"m_core": "x"},
            "inputs": {"x": "B*(m_shell - 1)/tau"},
        },
        "shell": {
            "model": mf.models.Goodwin(K=0.5, D=0.01, tau=6.2),
            "fields": {"m_shell": "x"},
            "inputs": {"x": "C*(m_core^4/(1 + m_core^4) - 0.5)/tau"},
        },
    },
)
density = {"scheme": "remap", "grid": mf.Grid(28)}
home = mf.solve(
    model, light=mf.Light("square", 0.1, cells="core"), end=480, snapshots=[480], **density
)
model = mf.initial.start_from(model, home)

hours = np.arange(577)
target = home.population("shell")["readout"].values[-24 - 1 :][(hours + 8) % 24]
best = mf.control(
    model.replace(**{"core.L": 0.05}),
    free="core.L",
    bounds={"core.L": [0, 0.1]},
    pieces=60,
    end=240,
    cost="(m_shell - target)^2",
    target=(hours, target),
    **density,
)

new_day = 0.1 * ((hours + 8) % 24 < 12)
found, sampled = [], []
figure, (top, bottom) = plt.subplots(2, figsize=(6, 3.6), layout="constrained")
for name, light in {
    "new day": new_day,
    "best": np.append(best["schedule_core.L"][:240], new_day[240:]),
}.items():
    replay = {
        "protocols": [mf.Protocol("core.L", light, hours)],
        "end": 576,
        "estimate_error": False,
    }
    runs = (
        mf.solve(model, **replay, **density),
        mf.simulate(model, count=10_000, max_step=0.07, **replay),
    )
    ours, theirs = (run.population("shell")["readout"].values for run in runs)
    found.append(np.trapezoid((ours - target)[:241] ** 2))
    sampled.append(np.trapezoid((theirs - target)[:241] ** 2))
    days = [slice(24 * day, 24 * day + 25) for day in range(24)]
    peaks = [
        [mf.analysis.fourier_phase(hours[x], y[x], 24) for x in days]
        for y in (ours, theirs, target)
    ]
    lags = (np.subtract(peaks[:2], peaks[2]) + 12) % 24 - 12
    waits = [np.flatnonzero(np.abs(each) > 1).max() + 1 for each in lags]
    print(f"Under the {name} light the cost is {found[-1]:.2f}, particles {sampled[-1]:.2f}")
    print(f"    The shell is within an hour after {waits[0]} days, particles {waits[1]}")
    style = "-" if name == "best" else "--"
    top.step(hours[:241] / 24, light[:241], style, where="post", label=f"{name} light")
    bottom.plot(np.arange(24) + 0.5, lags[0], style)
    bottom.plot(np.arange(24) + 0.5, lags[1], "k.", ms=4)

top.plot([], [], "k.", ms=4, label="particles")
top.set(xlabel="days since the journey", ylabel="light on the core")
bottom.set(xlabel="days since the journey", ylabel="shell's lag (h)")
figure.legend(loc="outside upper center", ncols=3)
plt.savefig("light_schedule.png")
