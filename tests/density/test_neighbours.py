import jax.numpy as jnp
import numpy as np
import pytest

from meanfield.backend import lowering
from meanfield.backend.neighbours import Neighbours


@pytest.mark.parametrize("forms", ["cpu", "default"])
def test_lines_mirror_in_walls_and_wrap_round(monkeypatch, forms):
    monkeypatch.setattr(lowering, "platform", lambda: forms)
    masses = np.arange(20, dtype="float32").reshape(4, 5)
    cells = Neighbours(jnp.array(masses), 3, (False, True))
    mirrored, wrapped = np.pad(masses, 3, "symmetric"), np.pad(masses, 3, "wrap")
    np.testing.assert_array_equal(cells.line(0), [mirrored[i : i + 4, 3:-3] for i in range(7)])
    np.testing.assert_array_equal(cells.line(1), [wrapped[3:-3, i : i + 5] for i in range(7)])
