r"""A phase transition in a double well

In Desai and Zwanzig's model, cells in a double well attract each other. Below a critical noise
$D_c$ they choose one well together.

$$dx = [x - x^3 - \theta(x - m)]\,dt + \sqrt{2D}\,dW$$

At $D_c$ the variance of the symmetric state equals $D/\theta$. `bifurcate` finds that point within
0.01%.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy

import meanfield as mf

diagram = mf.bifurcate(mf.models.DesaiZwanzig(theta=1), parameter="D", range=(0.3, 0.6))

# With theta = 1 the symmetric state is exp(-x^4/4D), whose variance is a ratio of gamma functions.
exact = (2 * scipy.special.gamma(3 / 4) / scipy.special.gamma(1 / 4)) ** 2
found = diagram.summary["bifurcations"][0]["value"]
print(f"Critical noise: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
for stable, fill, label in ((1, "C0", "stable"), (0, "white", "unstable")):
    states = diagram.data.isel(point=np.flatnonzero(diagram["stable"] == stable))
    plt.plot(states["value"], states["mean"], "o", mec="C0", mfc=fill, label=label)
plt.axvline(exact, color="k", ls="--", label="exact transition")
plt.xlabel("noise D")
plt.ylabel("stationary mean of x")
plt.legend()
plt.savefig("double_well.png")
