r"""A decision with a deadline

Evidence builds up as $dx = dt + dW$ until it reaches one of two bounds. They close in, as
$\pm(1 - t/2)$, so every choice is made by $t = 2$. The run ends there by itself.

The upper answer has the chance $1 - 1/(2e)$, which is found within 0.1%. Under fixed bounds more
choices are right, but some take far longer.
"""

import matplotlib.pyplot as plt
import numpy as np

import meanfield as mf

walls = {"range": ["c*t - 1", "1 - c*t"], "lower": "absorbing", "upper": "absorbing"}
model = mf.models.Equations(
    variables={"x": walls},
    parameters={"c": 0.5},
    drift={"x": 1},
    diffusion={"x": 0.5},
    initial={"x": 0},
)
closing, fixed = (mf.solve(model.replace(c=c), end=3, save_every=0.01) for c in (0.5, 0))

found, exact = closing["absorbed"][-1, 0, 1].item(), 1 - 1 / (2 * np.e)
print(f"Chance of the upper answer: {found:.6f}, exact {exact:.6f}")

plt.figure(figsize=(6, 3.6), layout="constrained")
for result, name, colour in (closing, "closing", "C0"), (fixed, "fixed", "C1"):
    for end, answer, style in (1, "upper", "-"), (0, "lower", "--"):
        label = f"{answer} answer, {name} bounds"
        plt.plot(result.time, result["flux"][:, 0, end], style, color=colour, label=label)
plt.xlabel("reaction time (s)")
plt.ylabel("probability density (1/s)")
plt.legend()
plt.savefig("collapsing_bounds.png")
