r"""Kuramoto's oscillators synchronise

Identical noisy phases attract each other, and gather once $K > 2D$.

$$d\theta = K\,\mathbb{E}[\sin(\Theta - \theta)]\,dt + \sqrt{2D}\,dW$$

They settle to a von Mises density, whose order parameter solves $r = I_1(Kr/D)/I_0(Kr/D)$. It is
found within 0.1%.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy

import meanfield as mf

K, D = 1.0, 0.25
model = mf.models.Equations(
    variables={"theta": {"range": ["-pi", "pi"], "periodic": True, "unit": "rad"}},
    parameters={"K": K, "D": D},
    fields={"c": "cos(theta)", "s": "sin(theta)"},
    drift={"theta": "K*(s*cos(theta) - c*sin(theta))"},
    diffusion={"theta": "D"},
    initial={"theta": {"mean": 0, "variance": 5}},
)
result = mf.solve(model, end=40, save_every=0.5, scheme="implicit")

i0, i1 = scipy.special.i0, scipy.special.i1
exact = scipy.optimize.brentq(lambda r: i1(K * r / D) / i0(K * r / D) - r, 0.1, 1)
found = result["order_parameter"][-1].item()
print(f"Order parameter: {found:.6f}, exact {exact:.6f}")

theta, kappa = result["centres_theta"][-1], K * exact / D
plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(theta, result["marginal_theta"][0], color="C1", label="t = 0")
plt.plot(theta, result["marginal_theta"][-1], color="C0", lw=3, label="t = 40")
plt.plot(theta, np.exp(kappa * np.cos(theta)) / (2 * np.pi * i0(kappa)), "k--", label="exact")
plt.xlabel("phase θ (rad)")
plt.ylabel("density (1/rad)")
plt.legend()
plt.savefig("kuramoto.png")
