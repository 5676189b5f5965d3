r"""Diffusion in a porous medium

The cells spread only where they are crowded, and a spring holds them together.

$$\partial_t \rho = \partial_x (x \rho) + \partial_x^2 (\rho^2)$$

The density settles to Barenblatt's profile $\max(C - x^2/4,\, 0)$, with $C = (3/8)^{2/3}$. It has a
sharp edge, beyond which it must not turn negative. Its variance $4C/5$ is found within 0.1%.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

model = mf.models.Equations(
    variables={"x": [-3, 3]},
    density="rho",
    drift={"x": "-x"},
    diffusion={"x": "rho"},
    initial={"x": {"lower": -0.5, "upper": 0.5}},
)
result = mf.solve(model, end=6, save_every=0.1, grid=mf.Grid(window="fixed"))

C = (3 / 8) ** (2 / 3)
found, exact = result.variance[-1].item(), 4 * C / 5
print(f"Variance: {found:.6f}, exact {exact:.6f}")

x = result["centres_x"][-1]
plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(x, result["marginal_x"][1], color="C1", label="t = 0.1")
plt.plot(x, result["marginal_x"][-1], color="C0", lw=3, label="t = 6")
plt.plot(x, np.maximum(C - x**2 / 4, 0), "k--", label="exact")
plt.xlabel("x")
plt.ylabel("density")
plt.legend()
plt.savefig("porous_medium.png")
