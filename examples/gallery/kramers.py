r"""Kramers' equation

A particle with friction moves in the double well $V = x^4/4 - x^2/2$. Only its velocity has noise.

$$dx = v\,dt, \qquad dv = [-V'(x) - \gamma v]\,dt + \sqrt{2\gamma T}\,dW$$

The stationary density is Gibbs's, $\rho \propto \exp[-(v^2/2 + V)/T]$. `steady` finds the variance
of $x$ within 0.1%.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

T = 0.4
model = mf.models.Equations(
    variables={"x": [-3, 3], "v": [-4, 4]},
    parameters={"gamma": 1, "T": T},
    drift={"x": "v", "v": "x - x^3 - gamma*v"},
    diffusion={"v": "gamma*T"},
    initial={"x": {"mean": 0, "variance": 0.5}, "v": {"mean": 0, "variance": 0.4}},
)
result = mf.steady(model, grid=mf.Grid(64))

line = np.linspace(-4, 4, 2001)
found = result.variance.sel(variable="x").item()
exact = np.average(line**2, weights=np.exp(-(line**4 / 4 - line**2 / 2) / T))
print(f"Variance of x: {found:.6f}, exact {exact:.6f}")

x, v = result["centres_x"][0].values, result["centres_v"][0].values
energy = v[:, None] ** 2 / 2 + x**4 / 4 - x**2 / 2
plt.figure(figsize=(6, 3.6), layout="constrained")
plt.pcolormesh(x, v, result["joint_x_v"][0].T)
plt.colorbar(label="density")
plt.contour(x, v, energy, [-0.15, 0, 0.4], colors="white", linestyles="dashed", linewidths=1)
plt.title("Dashed lines join states of equal energy", fontsize="medium")
plt.xlabel("position x")
plt.ylabel("velocity v")
plt.savefig("kramers.png")
