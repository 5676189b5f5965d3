r"""A choice between two answers

In the drift–diffusion model, evidence builds up until it reaches $+1$ or $-1$. Both bounds absorb.

$$dx = v\,dt + \sqrt{2D}\,dW$$

The upper answer has the chance $1/(1 + e^{-v/D})$, which is found within 0.1%. The flux through
each bound is the density of that answer's reaction times.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

v, D = 0.8, 0.5
model = mf.models.Equations(
    variables={"x": {"range": [-1, 1], "lower": "absorbing", "upper": "absorbing"}},
    parameters={"v": v, "D": D},
    drift={"x": "v"},
    diffusion={"x": "D"},
    initial={"x": 0},
)
result = mf.solve(model, end=8, save_every=0.02)

found, exact = result["absorbed"][-1, 0, 1].item(), 1 / (1 + np.exp(-v / D))
print(f"Chance of the upper answer: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(result.time, result["flux"][:, 0, 1], label="upper answer")
plt.plot(result.time, result["flux"][:, 0, 0], "--", label="lower answer")
plt.xlim(0, 3)
plt.xlabel("reaction time (s)")
plt.ylabel("probability density (1/s)")
plt.legend()
plt.savefig("decision.png")
