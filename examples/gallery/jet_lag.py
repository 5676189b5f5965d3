r"""Jet lag in a core and a shell

Only the core of the suprachiasmatic nucleus sees light, and the shell follows the core. Both are
populations of noisy Goodwin clocks. Each cell's mRNA $x$ hears its own population, and also the
other's mean $m$:

$$\text{core: } B\,(m_\mathrm{shell} - 1), \qquad
\text{shell: } C \left(\frac{m_\mathrm{core}^4}{1 + m_\mathrm{core}^4} - \frac12\right).$$

On day 20 the light moves by 8 hours. The shell takes longer to follow than the core, and both take
longer after an advance than after a delay. There is no exact answer, so 10,000 particles make the
same journeys. The hours by which each population has moved after a week agree within 5%. A count of
whole days can differ by one.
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


def lags(result, name):
    """How many hours later the rhythm peaks on each day than on the last before the shift."""
    readout = result.population(name)["readout"]
    days = [readout.sel(time=slice(24 * day, 24 * day + 24)) for day in range(19, 44)]
    peaks = np.unwrap([mf.analysis.fourier_phase(day.time, day, 24) for day in days], period=24)
    return peaks - peaks[0]


found, sampled = [], []
plt.figure(figsize=(6, 3.6), layout="constrained")
for journey, delay in {"advance": -8, "delay": 8}.items():
    light = mf.Light("square", 0.1, cells="core", shifts=[[480, delay]])
    density = mf.solve(model, light=light, end=1056, scheme="remap", grid=mf.Grid(28))
    cells = mf.simulate(
        model, light=light, end=1056, count=10_000, max_step=0.07, estimate_error=False
    )
    for name, colour in {"core": "C0", "shell": "C1"}.items():
        days = [run.summary["populations"][name]["days_to_reentrain"] for run in (density, cells)]
        ours, theirs = lags(density, name), lags(cells, name)
        found, sampled = [*found, ours[8]], [*sampled, theirs[8]]
        print(f"The {name} follows the {journey} in {days[0]} days, particles {days[1]}")
        print(f"    After a week: {ours[8]:+.2f} h, particles {theirs[8]:+.2f} h")
        plt.plot(range(-1, 24), ours, colour, label=name if delay > 0 else None)
        plt.plot(range(-1, 24), theirs, "k.", ms=4)
    plt.axhline(delay, color="grey", ls="--", lw=0.8)

plt.plot([], [], "k.", ms=4, label="particles")
plt.xlabel("days since the light moved")
plt.ylabel("delay of the rhythm's peak (h)")
plt.legend(loc="center right")
plt.savefig("jet_lag.png")
