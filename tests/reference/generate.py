"""Write the Goodwin reference tables again, with NumPy alone and none of the package's code."""

import argparse
from pathlib import Path

import numpy as np

CASES = [(1.8, 0.4, 0.01), (1.8, 0.5, 0.005), (3, 0.6, 0.05)]
"""α, K and D."""

TAU, STEP, SAVE_EVERY, END = 6.4885, 0.05, 2, 96
MEANS, VARIANCES = np.array([[1.0], [0.9], [0.9]]), np.array([[0.05], [0.02], [0.01]])


def moments(alpha, K, D, count, seed):
    """Rows of the time, three means and three variances, by the stochastic Heun method."""

    def drift(cells):
        x, y, z = cells
        fourth = np.square(np.square(z))
        repression = 1 + np.square(np.square(fourth)) * fourth  # 1 + z²⁰
        return np.array([alpha / repression - x + K * (x.mean() - x), x - y, y - z]) / TAU

    def mirrored(cells):
        return 2 - np.abs(2 - np.abs(cells))

    random, rows = np.random.default_rng(seed), []
    cells = mirrored(MEANS + np.sqrt(VARIANCES) * random.standard_normal((3, count)))
    for time in range(0, END + 1, SAVE_EVERY):
        for _ in range(round(SAVE_EVERY / STEP) if time else 0):
            first = drift(cells)
            cells[0] += np.sqrt(2 * D / TAU * STEP) * random.standard_normal(count)
            cells = mirrored(cells + STEP / 2 * (first + drift(mirrored(cells + STEP * first))))
        rows.append([time, *cells.mean(axis=1), *cells.var(axis=1)])
    return np.array(rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="scripts/reference", description=__doc__)
    parser.add_argument("--count", type=int, default=4_000_000, help="particles in each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent, metavar="DIR")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    for alpha, K, D in CASES:
        path = options.output / f"goodwin_alpha{alpha}_K{K}_D{D}.csv"
        table = moments(alpha, K, D, options.count, options.seed)
        header = "time,mean_x,mean_y,mean_z,var_x,var_y,var_z"
        np.savetxt(path, table, ["%d", *["%.6f"] * 6], ",", header=header, comments="")
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
