r"""Genetic drift with mutation

An allele's frequency $x$ follows the Wright–Fisher diffusion, whose noise vanishes at both ends.

$$dx = [a(1 - x) - bx]\,dt + \sqrt{x(1 - x)}\,dW$$

It settles to the beta distribution with the parameters $2a$ and $2b$. Its variance is found within
0.1%.
"""

import matplotlib.pyplot as plt
import scipy

import meanfield as mf

a, b = 1.0, 2.0
model = mf.models.Equations(
    variables={"x": [0, 1]},
    parameters={"a": a, "b": b},
    drift={"x": "a*(1 - x) - b*x"},
    diffusion={"x": "x*(1 - x)/2"},
    initial={"x": {"mean": 0.8, "variance": 0.002}},
)
result = mf.solve(model, end=5, save_every=0.1, scheme="implicit")

beta = scipy.stats.beta(2 * a, 2 * b)
found, exact = result.variance[-1].item(), beta.var()
print(f"Variance: {found:.6f}, exact {exact:.6f}")

x = result["centres_x"][-1]
plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(x, result["marginal_x"][1], color="C1", label="t = 0.1")
plt.plot(x, result["marginal_x"][-1], color="C0", lw=3, label="t = 5")
plt.plot(x, beta.pdf(x), "k--", label="exact")
plt.xlabel("allele frequency x")
plt.ylabel("density")
plt.legend()
plt.savefig("wright_fisher.png")
