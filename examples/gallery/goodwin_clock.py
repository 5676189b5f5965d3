r"""Where a circadian clock begins to tick

In Goodwin's clock, the product $z$ of a gene represses that gene's own mRNA $x$.

$$\tau \dot x = \frac{\alpha}{1 + z^n} - x, \qquad \tau \dot y = x - y, \qquad \tau \dot z = y - z$$

A rhythm begins when the loop's gain reaches 8, which is at

$$\alpha = \frac{n}{n - 8} \left(\frac{8}{n - 8}\right)^{1/n}.$$

`bifurcate` finds that within 0.01%, and follows the cycles that grow from there.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

n = 20
model = mf.models.Goodwin(n=n, D=0)
diagram = mf.bifurcate(model, parameter="alpha", range=(1.5, 2), continue_cycles=True)

found = diagram.summary["bifurcations"][0]["value"]
exact = n / (n - 8) * np.power(8 / (n - 8), 1 / n)
print(f"Hopf point: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(diagram["value"], diagram["mean"][:, 0], color="C1", label="stationary state")
plt.plot(diagram["cycle_value"], diagram["cycle_peak"][:, 0], "C0.-", label="peak and trough")
plt.plot(diagram["cycle_value"], diagram["cycle_trough"][:, 0], "C0.-")
plt.axvline(exact, color="k", ls="--", label="exact Hopf point")
plt.xlabel("transcription rate α")
plt.ylabel("mRNA x")
plt.legend(loc="center right", bbox_to_anchor=(1, 0.33))
plt.savefig("goodwin_clock.png")
