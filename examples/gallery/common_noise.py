r"""A noise that all cells share

Cells are drawn towards their mean $m$. Each has its own noise $B$, and all feel one more, $W$.

$$dx = 2(m - x)\,dt + \sqrt{0.4}\,dB + dW$$

The density is then random too, and `seed` picks the path of $W$. On every path the mean is $W(t)$,
and the variance is $0.1 + 0.2\,e^{-4t}$. Both are found within 0.5%. Particles with the same seed
follow the same path.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

model = mf.models.Equations(
    variables={"x": {"range": [-3, 3], "walls": False}},
    fields={"m": "x"},
    drift={"x": "2*(m - x)"},
    diffusion={"x": 0.2},
    common_diffusion={"x": 0.5},
    initial={"x": {"mean": 0, "variance": 0.3}},
)

plt.figure(figsize=(6, 3.6), layout="constrained")
for seed, style in (0, "-"), (1, "--"):
    result = mf.solve(model, end=4, save_every=0.02, seed=seed)
    cells = mf.simulate(model, end=4, save_every=0.1, seed=seed, count=5000, estimate_error=False)
    mean, variance = result.mean.values[:, 0], result.variance.values[:, 0]
    plt.plot(result.time, mean, style, label=f"seed {seed}")
    plt.fill_between(result.time, mean - variance**0.5, mean + variance**0.5, alpha=0.25)
    plt.plot(cells.time, cells.mean, "k.", ms=3, label="particles" if seed else None)

found, exact = [mean[-1], variance[-1]], [result["common_path"][-1].item(), 0.1 + 0.2 * np.exp(-16)]
for name, ours, right in zip(("Mean", "Variance"), found, exact, strict=True):
    print(f"{name}: {ours:.4f}, exact {right:.4f}")

plt.xlabel("time")
plt.ylabel("x: mean and standard deviation")
plt.legend()
plt.savefig("common_noise.png")
