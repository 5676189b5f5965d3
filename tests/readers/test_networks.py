from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import meanfield as mf

EXPECTED = np.array([[0, 0, 2], [1.5, 0, 0], [0, -0.25, 0]])
CLEAN = "source,target,weight\n0,1,1.5\n1,2,-0.25\n2,0,2\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Réseau, essai 3\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;\n").encode(
            "cp1252"
        ),
        b"# from networkx\n0  1 1.5\n1 2 -2.5e-1\n 2 0 2\n",
        b'"Weight","Note","To","From"\n"1,5","a, b",1,0\n"-0,25",,2.0,1\n\n2,,0,2\n',
        b"source,target,weight,note\n0,1,1.5,on 1 2 3 4\n1,2,-0.25,on 5 6 7 8\n2,0,2,on 1 3 5 7\n",
        b"0,1,1.5,\n1,2,-0.25,\n2,0,2,\n",
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "links.csv").write_bytes(content)
    np.testing.assert_array_equal(
        mf.wiring.read_network(tmp_path / "links.csv").toarray(), EXPECTED
    )


def test_matrix_files(tmp_path):
    sparse.save_npz(tmp_path / "links.npz", sparse.csr_array(EXPECTED))
    io.mmwrite(tmp_path / "links.mtx", sparse.coo_array(EXPECTED))
    for name in ("links.npz", "links.mtx"):
        np.testing.assert_array_equal(mf.wiring.read_network(tmp_path / name).toarray(), EXPECTED)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "has no links"),
        ("a.csv", "1,2\n2,3\n", "wiring.first=1"),
        ("a.csv", "0,1\n1,0\n0,1\n", "line 3: the link from 0 to 1 is there twice"),
        ("a.csv", "0,1\n1,-2\n", "line 2: the target is '-2'"),
        ("a.csv", "0;1\n1;1.000\n", "line 2: the target is '1.000'"),
        ("a.csv", "0;1;1,5\n1;2;1,250\n2;0;0.5\n", "both decimal marks"),
        ("a.csv", "source,target,weight\n0,1,\n", "line 2: the weight is ''"),
        ("a.csv", "source,target,weight\n0,1,1,5\n", "line 2: more values"),
        ("a.csv", "source,target,w\n0,1,5\n", "name it weight"),
        ("a.csv", "0,1\n#REF!,0\n", "line 2: the source is '#REF!'"),
        ("a.csv", "a,b\n0,1\n", "name the columns source and target"),
        ("a.csv", "NaN,1,2,3\n1,0,1,1\n2,1,0,1\n3,1,1,0\n", "line 1: a weight is 'NaN'"),
        ("a.csv", "0,1,0,1\n1,0,0,1\n", "2 or 3 values"),
        ("a.xlsx", "PK\0\3", "save the edge list as CSV"),
        ("a.npz", "0,1", "not a sparse matrix"),
    ],
)
def test_refusals(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(mf.errors.InputError, match=message):
        mf.wiring.read_network(tmp_path / name)


TABLES = Path(__file__).parents[1] / "tables"


def test_a_dense_matrix_and_one_that_could_be_links():
    for name, options in (("matrix4", {}), ("matrix3", {"layout": "matrix"})):
        found = mf.wiring.read_network(path := TABLES / f"{name}.csv", **options)
        np.testing.assert_array_equal(found.toarray(), np.loadtxt(path, delimiter=","))
    with pytest.raises(mf.errors.InputError, match=r"wiring\.layout=links or matrix"):
        mf.wiring.read_network(path)
    assert mf.wiring.read_network(path, layout="links").shape == (2, 2)


@pytest.mark.parametrize("size", [3, 4, 9])
@pytest.mark.parametrize(
    "save",
    [
        lambda m, path: np.savetxt(path, m),
        lambda m, path: m.to_csv(path),
        lambda m, path: m.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        lambda m, path: m.to_csv(path, index=False, sep="\t"),
        lambda m, path: m.to_csv(path, index_label=False, sep=" "),
        lambda m, path: m.iloc[:, ::-1].to_csv(path),
        lambda m, path: pd.DataFrame(m.to_numpy()).to_csv(path),
        lambda m, path: (
            m.to_excel(path.with_suffix(".xlsx")) or path.with_suffix(".xlsx").rename(path)
        ),
    ],
)
def test_matrices_as_people_save_them(tmp_path, size, save):
    random, names = np.random.default_rng(size), [f"cell{n}" for n in range(size)]
    matrix = random.normal(size=(size, size)).round(2) * (random.random((size, size)) < 0.8)
    save(pd.DataFrame(matrix, names, names), tmp_path / "m.csv")
    np.testing.assert_array_equal(mf.wiring.read_network(tmp_path / "m.csv").toarray(), matrix)
