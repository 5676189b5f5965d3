r"""The phase response of an oscillator

The Stuart–Landau oscillator goes round the unit circle. Here $r^2 = x^2 + y^2$, and light $L$
pushes it along $x$.

$$\dot x = (1 - r^2)x - \omega y + L, \qquad \dot y = (1 - r^2)y + \omega x$$

A brief pulse at the phase $\varphi$ advances it by $-\sin(2\pi\varphi)/\omega$ for each unit of the
pulse's integral. `cycle` finds the greatest advance within 0.1%.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

omega = 2.0
model = mf.models.Equations(
    variables={"x": [-2, 2], "y": [-2, 2]},
    parameters={"omega": omega, "L": 0},
    definitions={"growth": "1 - x^2 - y^2"},
    drift={"x": "growth*x - omega*y + L", "y": "growth*y + omega*x"},
    initial={"x": 0.5, "y": 0},
)
orbit = mf.cycle(model, response="L")

found, exact = orbit["phase_response"].max().item(), 1 / omega
print(f"Greatest advance: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(orbit["phase"], orbit["phase_response"], lw=3, label="adjoint")
plt.plot(orbit["phase"], -np.sin(2 * np.pi * orbit["phase"]) / omega, "k--", label="exact")
plt.xlabel("phase (cycles after the peak of x)")
plt.ylabel("advance per unit of light")
plt.legend()
plt.savefig("phase_response.png")
