r"""Chemotaxis and collapse

In Keller and Segel's model, cells in a plane climb the gradient of a substance that they emit. So
each pulls on the others with a force that is infinite where two meet.

$$dX = -\frac{\chi}{2\pi}\,\mathrm{E}'\!\left[\frac{X - X'}{|X - X'|^2}\right] dt + \sqrt{2}\,dW$$

The mean of $|X|^2$ changes at the constant rate $4 - \chi/2\pi$, which is followed within 1%. With
$\chi$ above $8\pi$ it would turn negative, so the density must collapse to a point before then. The
run stops and says so, and its result is kept up to that time.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

axis, start = {"range": [-8, 8], "walls": False}, {"mean": 0, "variance": 0.25}
model = mf.models.Equations(
    variables={"x": axis, "y": axis},
    parameters={"chi": 6 * np.pi},
    kernels={"gx": "-x/(x^2 + y^2)", "gy": "-y/(x^2 + y^2)"},
    drift={"x": "chi/(2*pi)*gx", "y": "chi/(2*pi)*gy"},
    diffusion={"x": 1, "y": 1},
    initial={"x": start, "y": start},
)
times = {"end": 0.5, "save_every": 0.02}
spreading = mf.solve(model, **times)
with tempfile.TemporaryDirectory() as folder:
    try:
        mf.solve(model.replace(chi=10 * np.pi), output=folder, **times)
    except mf.errors.DivergenceError:
        collapsing = mf.load(folder)

found, exact = spreading.variance[-1].sum().item(), 1.0
print(f"With chi = 6 pi, the mean square is {found:.4f}, exact {exact:.4f}")
print(f"With chi = 10 pi, the last save before the collapse is at t = {collapsing.time[-1]:.1f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(spreading.time, spreading.variance.sum("variable"), "o", label="χ = 6π")
plt.plot(collapsing.time, collapsing.variance.sum("variable"), "s", label="χ = 10π, until it stops")
plt.plot([0.5, 0, 0.5], [1, 0.5, 0], "k--", label="exact slopes")
plt.xlabel("time")
plt.ylabel("mean of |X|²")
plt.legend()
plt.savefig("keller_segel.png")
