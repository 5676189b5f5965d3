r"""Excitation and inhibition make a rhythm

Two populations of integrate-and-fire neurons hear each other's firing rates after a delay $d$.
A neuron fires when its voltage reaches 1, rests, and starts again from 0.

$$dv_E = [1.5 + 0.6\,r_E(t - d) - g\,r_I(t - d) - v_E]\,dt + \sqrt{2D}\,dW$$

$$dv_I = [0.2 + 2\,r_E(t - d) - v_I]\,dt + \sqrt{2D}\,dW$$

As the inhibition $g$ grows, steady firing gives way to a rhythm, at a Hopf point. The picture shows
a run on each side of it. There is no exact answer, so 50,000 particles check the period and the
mean rates of the rhythm. They agree within 1%.
"""

import matplotlib.pyplot as plt

import meanfield as mf


def neurons(rate, drive, share):
    return {
        "share": share,
        "variables": {"v": {"range": [-3, 1], "upper": {"reset": 0, "refractory": 0.1}}},
        "fluxes": {rate: "v"},
        "drift": {"v": f"{drive} - v"},
        "diffusion": {"v": "D"},
        "initial": {"v": {"mean": 0, "variance": 0.05}},
    }


model = mf.models.Populations(
    parameters={"g": 1, "d": 0.5, "D": 0.2},
    populations={
        "E": neurons("r_E", "1.5 + 0.6*delay(r_E, d) - g*delay(r_I, d)", 0.8),
        "I": neurons("r_I", "0.2 + 2*delay(r_E, d)", 0.2),
    },
)
hopf = mf.bifurcate(model, parameter="g", range=(0.5, 2), cycles=False).summary["bifurcations"][0]
print(f"Hopf point: g = {hopf['value']:.4f}, with the period {hopf['period']:.4f}")


def measures(result):
    rates = [own["firing_rate"] for own in result.summary["populations"].values()]
    return [result.summary["period"], *rates]


times = {"end": 30, "save_every": 0.05, "discard": 15}
figure, panels = plt.subplots(2, sharex=True, figsize=(6, 3.6), layout="constrained")
for axes, g in zip(panels, (0.5, 2), strict=True):
    density = mf.solve(model.replace(g=g), **times)
    cells = mf.simulate(
        model.replace(g=g), count=50_000, max_step=0.005, estimate_error=False, **times
    )
    axes.plot(density.time, density["population_firing_rate"], label=["E", "I"])
    # Particles count the spikes since the last save.
    axes.plot(cells.time[1::5] - 0.025, cells["population_firing_rate"][1::5], "k.", ms=2)
    axes.set_ylabel(f"firing rate, g = {g}")

found, sampled = measures(density), measures(cells)
for name, ours, theirs in zip(("Period", "Rate of E", "Rate of I"), found, sampled, strict=True):
    print(f"{name} at g = {g}: {ours:.4f}, particles {theirs:.4f}")

axes.set_xlabel("time (membrane time constants)")
panels[0].plot([], [], "k.", ms=2, label="particles")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.savefig("excitation_inhibition.png")
