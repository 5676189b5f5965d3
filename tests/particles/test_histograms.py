import functools

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from meanfield.models import Variable
from meanfield.particles import histograms

VARIABLES = (Variable("x", -1, 3), Variable("y", 0, 8))
count = jax.jit(histograms.count, static_argnums=(1, 4))


def counted(cells, replicas):
    return jax.device_get(count(cells, VARIABLES, replicas, np.ones_like(replicas), 12))


@given(seed=st.integers(0, 2**32), spread=st.sampled_from([0, 1e-3, 0.1, 5]))
def test_batches_add_up_to_numpys_histogram_of_all(seed, spread):
    random = np.random.default_rng(seed)
    centres = random.uniform(0, 3) + spread * random.normal(size=(2, 6, 1))
    cells = centres + spread * random.random((1, 6, 1)) * random.normal(size=(2, 6, 40))
    cells = np.clip(cells, [[[-1]], [[0]]], [[[3]], [[8]]]).astype("float32")
    replicas = np.arange(6, dtype="int32")
    parts = [counted(cells[:, i : i + 2], replicas[i : i + 2]) for i in (0, 2, 4)]
    joined, whole = functools.reduce(histograms.Histograms.joined, parts), counted(cells, replicas)
    jax.tree.map(np.testing.assert_array_equal, joined, whole)

    expected, *_ = np.histogram2d(*cells.reshape(2, -1), bins=12, range=joined.ends(VARIABLES))
    assert joined.joints[0].sum() == 240
    # A cell within rounding of an edge may fall either side.
    assert np.abs(joined.joints[0] - expected).sum() <= 4
