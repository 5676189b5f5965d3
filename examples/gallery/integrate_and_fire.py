r"""A network of integrate-and-fire neurons

A neuron fires when its voltage reaches 2, and starts again from 1. The network's firing rate $N$
excites every neuron.

$$dv = (-v + bN)\,dt + \sqrt{2}\,dW$$

The stationary rate solves Siegert's equation,

$$\frac{1}{N} = \sqrt{\pi} \int_{(1 - bN)/\sqrt{2}}^{(2 - bN)/\sqrt{2}}
e^{u^2}(1 + \mathrm{erf}(u))\,du,$$

and is found within 0.1%.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy

import meanfield as mf

b = 0.5
model = mf.models.Equations(
    variables={"v": {"range": [-6, 2], "upper": {"reset": 1}}},
    parameters={"b": b},
    fluxes={"N": "v"},
    drift={"v": "-v + b*N"},
    diffusion={"v": 1},
    initial={"v": {"mean": -1, "variance": 0.25}},
)
result = mf.solve(model, end=10, save_every=0.1)


def interval(N):
    ends = (np.array([1, 2]) - b * N) / np.sqrt(2)
    return np.sqrt(np.pi) * scipy.integrate.quad(lambda u: scipy.special.erfcx(-u), *ends)[0]


found = result["firing_rate"][-1].item()
exact = scipy.optimize.brentq(lambda N: N * interval(N) - 1, 0.01, 1)
print(f"Firing rate: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(result.time, result["firing_rate"], lw=3, label="density")
plt.axhline(exact, color="k", ls="--", label="exact stationary rate")
plt.xlabel("time (membrane time constants)")
plt.ylabel("firing rate N")
plt.legend()
plt.savefig("integrate_and_fire.png")
