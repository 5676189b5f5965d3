r"""A gene that is expressed in bursts

A protein decays steadily, and is made in bursts. They come at random at the rate $k$, and their
sizes $s$ are exponential with the mean $b$.

$$\partial_t \rho = \partial_x (x \rho) + k\,\mathrm{E}[\rho(x - s) - \rho(x)]$$

The density settles to a gamma law, with the mean $kb$ and the variance $kb^2$. Both are found
within 0.5%. Rarer and larger bursts give the same mean with more noise.
"""

import matplotlib.pyplot as plt
import scipy

import meanfield as mf

model = mf.models.Equations(
    variables={"x": [0, 25]},
    parameters={"k": 4, "b": 0.75},
    drift={"x": "-x"},
    jumps=[
        {"rate": "k", "draw": {"s": {"law": "exponential", "mean": "b"}}, "set": {"x": "x + s"}}
    ],
)

found, exact = [], []
plt.figure(figsize=(6, 3.6), layout="constrained")
for k, b in (12, 0.25), (4, 0.75):
    result = mf.steady(model.replace(k=k, b=b))
    found += [result.mean.item(), result.variance.item()]
    exact += [k * b, k * b**2]
    print(
        f"k = {k}: mean {found[-2]:.4f} and variance {found[-1]:.4f}, exact {k * b} and {k * b**2}"
    )
    x = result["centres_x"][-1]
    plt.plot(x, result["marginal_x"][-1], lw=3, label=f"k = {k}, b = {b}")
    plt.plot(x, scipy.stats.gamma.pdf(x, k, scale=b), "k--", label="exact" if k == 4 else None)

plt.xlim(0, 10)
plt.xlabel("protein x")
plt.ylabel("density")
plt.legend()
plt.savefig("bursts.png")
