r"""A gene that switches on and off

Cells whose gene is silent are one population, and those whose gene is active are another. A cell
switches on at the rate 2, and off at the rate 3. Its product obeys $\dot x = -x$ while the gene is
silent, and $\dot x = 1 - x$ while it is active.

In the end 0.4 of the cells are active. The silent have the beta law $B(2, 4)$ and the active
$B(3, 3)$. That share and the two means are found within 0.1%.
"""

import matplotlib.pyplot as plt
import scipy

import meanfield as mf

cell = {"variables": {"x": [0, 1]}}
model = mf.models.Populations(
    populations={
        "silent": cell | {"drift": {"x": "-x"}, "jumps": [{"rate": 2, "to": "active"}]},
        "active": cell | {"drift": {"x": "1 - x"}, "jumps": [{"rate": 3, "to": "silent"}]},
    }
)
result = mf.solve(model, end=10)

shares = result["population_mass"].values[-1]
found, exact = [shares[1], *result.mean.values[-1]], [0.4, 1 / 3, 1 / 2]
for name, ours, right in zip(("Active", "Silent mean", "Active mean"), found, exact, strict=True):
    print(f"{name}: {ours:.5f}, exact {right:.5f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
for name, share in zip(model.populations, shares, strict=True):
    x, density = (result[f"{key}_{name}.x"][-1] for key in ("centres", "marginal"))
    plt.plot(x, density * share / (density.sum() * (x[1] - x[0])), lw=3, label=name)
plt.plot(x, 0.6 * scipy.stats.beta.pdf(x, 2, 4), "k--", label="exact")
plt.plot(x, 0.4 * scipy.stats.beta.pdf(x, 3, 3), "k--")
plt.xlabel("product x")
plt.ylabel("density among all cells")
plt.legend()
plt.savefig("telegraph.png")
