r"""A rare escape over a barrier

With little noise, a cell seldom leaves its well of $V = x^4/4 - x^2/2$.

$$dx = (x - x^3)\,dt + \sqrt{2D}\,dW$$

The wells even out at the rate $1/\tau$, where $\tau$ is the mean time from the bottom of one to the
top of the barrier. That rate is the slowest eigenvalue of `steady`. At $D = 0.015$ it is found
within 0.1%.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy

import meanfield as mf

model = mf.models.Equations(
    variables={"x": [-2, 2]},
    parameters={"D": 0.015},
    drift={"x": "x - x^3"},
    diffusion={"x": "D"},
)


def exact_rate(D):
    x = np.linspace(-2, 0, 20_001)
    potential = x**4 / 4 - x**2 / 2
    below = scipy.integrate.cumulative_trapezoid(np.exp(-potential / D), x, initial=0)
    return D / np.trapezoid((np.exp(potential / D) * below)[x >= -1], x[x >= -1])


noises = np.array([0.04, 0.03, 0.025, 0.02, 0.015])
rates = [-mf.steady(model.replace(D=D)).summary["eigenvalues"][0][0] for D in noises]
found, exact = rates[-1], exact_rate(noises[-1])
print(f"Rate at D = 0.015: {found:.4e}, exact {exact:.4e}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.semilogy(1 / noises, rates, "o", ms=8, label="slowest eigenvalue")
plt.semilogy(1 / noises, [exact_rate(D) for D in noises], "k--", label="exact")
plt.xlabel("1/D")
plt.ylabel("rate")
plt.legend()
plt.savefig("escape.png")
