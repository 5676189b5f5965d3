r"""Mutation, selection and crowding

Cells divide at the rate 1, and their trait $x$ mutates. They die faster the further that is from
0, and the larger the whole population $N$ is.

$$\partial_t \rho = D\,\partial_x^2 \rho + (1 - x^2 - N/2)\,\rho, \qquad N = \int \rho\,dx$$

A population that starts ill adapted first shrinks, and then recovers as it evolves. It settles at
the size $2(1 - \sqrt{D})$ with the variance $\sqrt{D}$. Both are found within 0.1%.
"""

import matplotlib.pyplot as plt

import meanfield as mf

D = 0.04
model = mf.models.Equations(
    variables={"x": [-3, 3]},
    totals={"N": 1},
    drift={"x": 0},
    diffusion={"x": D},
    birth=1,
    death="x^2 + N/2",
    initial={"x": {"mean": 1.5, "variance": 0.1}},
)
result = mf.solve(model, end=30, save_every=0.1)
cells = mf.simulate(model, end=30, save_every=1, count=10_000, estimate_error=False)

found, exact = [result.summary["size"], result.variance[-1].item()], [2 * (1 - D**0.5), D**0.5]
for name, ours, right in zip(("Size", "Variance"), found, exact, strict=True):
    print(f"{name}: {ours:.5f}, exact {right:.5f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(result.time, result["mass"], label="size N, over its first")
plt.plot(result.time, result.mean, "--", label="mean trait x")
plt.plot(cells.time, cells["mass"], "k.", label="particles")
plt.plot(cells.time, cells.mean, "k.")
plt.xlabel("time (mean times between divisions)")
plt.ylabel("size and mean trait")
plt.legend()
plt.savefig("selection.png")
