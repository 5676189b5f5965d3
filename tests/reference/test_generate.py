import numpy as np

from tests.reference import generate
from tests.support import ROOT


def test_the_script_gives_the_stored_tables_within_its_sampling_error(tmp_path):
    generate.main(["--count", "10000", "--output", str(tmp_path)])
    for stored in (ROOT / "tests" / "reference").glob("goodwin*.csv"):
        old, new = (
            np.genfromtxt(p, delimiter=",", names=True) for p in (stored, tmp_path / stored.name)
        )
        assert old.dtype.names == new.dtype.names
        for name in old.dtype.names:
            limits = {"rtol": 0.15} if name.startswith("var") else {"atol": 0.02}
            np.testing.assert_allclose(new[name], old[name], **limits, err_msg=name)
