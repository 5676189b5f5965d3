r"""Coupled Ornstein–Uhlenbeck cells

Each cell relaxes to zero, and is pulled towards the population's mean $m$.

$$dx = [-x + K(m - x)]\,dt + \sqrt{2D}\,dW$$

The density stays Gaussian. Its mean decays at the rate 1, and its variance relaxes to $D/(1 + K)$
at the rate $2(1 + K)$. The variance at $t = 2$ is found within 0.1%. The same model is also run as
particles.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

model = mf.models.Equations(
    variables={"x": [-3, 4]},
    parameters={"K": 1, "D": 0.5},
    fields={"m": "x"},
    drift={"x": "-x + K*(m - x)"},
    diffusion={"x": "D"},
    initial={"x": {"mean": 1, "variance": 0.05}},
)
density = mf.solve(model, end=2, save_every=0.05, scheme="remap")
cells = mf.simulate(model, end=2, save_every=0.1, count=10_000)

variance = 0.25 + (0.05 - 0.25) * np.exp(-4 * density.time.values)
found, exact = density.variance[-1].item(), variance[-1]
print(f"Variance at t = 2: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(density.time, density.variance, lw=3, label="density")
plt.plot(cells.time, cells.variance, "o", label="10,000 particles")
plt.plot(density.time, variance, "k--", label="exact")
plt.xlabel("time")
plt.ylabel("variance of x")
plt.legend()
plt.savefig("coupled_gaussian.png")
