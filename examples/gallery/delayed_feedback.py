r"""A rhythm from delayed feedback

Every cell is inhibited by the mean that the population had a time $\tau$ ago.

$$dx = [-x - 2m(t - \tau)]\,dt + \sqrt{2D}\,dW$$

The stationary density turns unstable at $\tau = 2\pi/(3\sqrt{3})$, in a Hopf bifurcation.
`bifurcate` finds it within 0.01%.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy

import meanfield as mf

model = mf.models.Equations(
    variables={"x": [-4, 4]},
    parameters={"lag": 1, "D": 0.2},
    fields={"m": "x"},
    drift={"x": "-x - 2*delay(m, lag)"},
    diffusion={"x": "D"},
    initial={"x": {"mean": 0, "variance": 0.2}},
)
diagram = mf.bifurcate(model, parameter="lag", range=(0.8, 1.6), cycles=False)

found, exact = diagram.summary["bifurcations"][0]["value"], 2 * np.pi / 3**1.5
print(f"Critical lag: {found:.6f}, exact {exact:.6f}")

lags = np.linspace(0.8, 1.6)
growth = scipy.special.lambertw(-2 * lags * np.exp(lags)).real / lags - 1
plt.figure(figsize=(6, 3.6), layout="constrained")
plt.axhline(0, color="grey", lw=0.8)
plt.plot(diagram["value"], diagram["growth_rate"][:, 0], "o", ms=8, label="leading eigenvalue")
plt.plot(lags, growth, "k--", label="exact")
plt.xlabel("lag τ")
plt.ylabel("growth rate")
plt.legend()
plt.savefig("delayed_feedback.png")
