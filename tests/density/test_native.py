"""The native kernels against their JAX form, which test_remap.py holds to plain loops."""

import functools
import math
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf
from meanfield.backend import lowering
from meanfield.backend.native import build, loading
from meanfield.density.methods.remap import passes
from tests.support import ROOT, first_quick, linear, needs_compiler, rows
from tests.support.passes import LAYOUTS, drawn, settings, spoiled, with_changes, with_derivatives

pytestmark = needs_compiler
slow = pytest.mark.slow


def each_library(monkeypatch):
    """Choose in turn each one that this processor can run."""
    found = set()
    for name in build.INSTRUCTIONS:
        monkeypatch.setenv("MEANFIELD_KERNELS", name)
        assert loading.target(), "The library is missing: python -m meanfield.backend.native.build"
        if loading.target() not in found:
            found.add(loading.target())
            yield name


@functools.cache
def compiled(function, name, layout, periodic):
    own = functools.partial(function, **settings(layout, periodic))
    return jax.jit(functools.partial(with_derivatives, own))


def assert_close(found, expected, share, about=""):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for number, (ours, theirs) in enumerate(pairs):
        most = share * (np.abs(theirs).max() + 1e-3)
        np.testing.assert_allclose(ours, theirs, 0, most, err_msg=f"{about} result {number}")


@first_quick(
    "layout, periodic",
    [(name, i % 2 == turn) for turn in (1, 0) for i, name in enumerate(LAYOUTS)],
    count=3,
)
def test_a_pass_and_its_derivatives(monkeypatch, float64, layout, periodic):
    for seed in range(8):
        given = with_changes(drawn(seed, layout, periodic), seed)
        expected = compiled(passes.reference, "jax", layout, periodic)(*given)
        for name in each_library(monkeypatch):
            found = compiled(passes.one_pass, name, layout, periodic)(*given)
            assert_close(found, expected, 1e-11, f"{name}, {seed=},")
            assert found[0].min() >= 0
            assert math.fsum(np.ravel(found[0])) == pytest.approx(1, rel=1e-13)


@pytest.mark.slow
@first_quick("layout", LAYOUTS)
def test_float32(monkeypatch, layout):
    """Rounding may turn the limiter in a few cells, where the derivatives then differ."""
    for seed in range(4):
        periodic = layout in ("nodes", "transposed", "one line")
        given = with_changes(drawn(seed, layout, periodic, np.float32), seed)
        expected = compiled(passes.reference, "jax", layout, periodic)(*given)
        for name in each_library(monkeypatch):
            found = compiled(passes.one_pass, name, layout, periodic)(*given)
            assert_close(found[:3], expected[:3], 2e-5, f"{name}, {seed=},")
            assert found[0].min() >= 0 and found[0].dtype == np.float32
            for ours, theirs in zip(found[3:], expected[3:], strict=True):
                # A wide kernel leaves a line flat, and of its unit mass's gradients only rounding.
                allowed = max(5e-3 * np.abs(theirs).sum(), np.finfo(np.float32).eps)
                assert np.abs(ours - theirs).sum() <= allowed


@slow
def test_the_form_that_a_gpu_takes(float64):
    given = with_changes(drawn(0, "side by side", False), 0)
    with lowering.target("gpu"):
        found = compiled(passes.one_pass, "gpu", "side by side", False)(*given)
    assert_close(found, compiled(passes.one_pass, "native", "side by side", False)(*given), 1e-11)


@pytest.mark.parametrize("periodic", [False, True])
def test_feet_that_are_not_finite_are_reported(periodic):
    for seed in range(7):
        operands = spoiled(drawn(seed, "nodes", periodic, np.float32), seed)
        strains = passes.one_pass(*operands, **settings("nodes", periodic))[1]
        assert strains.max() > 100


def test_a_pass_runs_where_jit_is_disabled():
    operands, keys = drawn(0, "nodes", False, np.float32), settings("nodes", False)
    with jax.disable_jit():
        found = passes.one_pass(*operands, **keys)
    assert_close(found, jax.jit(functools.partial(passes.one_pass, **keys))(*operands), 0)


def small(function):
    """A pass as a function of three numbers, each of which scales one of its operands."""
    operands = drawn(3, "nodes", False)

    def scaled(a, b, c):
        given = (x * factor for x, factor in zip(operands, (a, b, c), strict=True))
        new, strains, piles = function(*given, axis=1, periodic=False, before=True, after=True)
        return (new**2).sum((0, 1)) * (1 + strains.sum() + piles.sum())

    return scaled


MANY = np.array([0.9, 1.0, 0.7])
TRANSFORMS = {
    "vmap of the shifts alone": lambda f: jax.vmap(f, (None, 0, None))(1.0, MANY, 1.0),
    "jacrev": lambda f: jax.jacrev(f, (0, 1, 2))(1.0, 1.0, 1.0),
    "jacfwd": lambda f: jax.jacfwd(lambda x: f(*x))(MANY),
    "nested vmap": lambda f: jax.vmap(lambda a: jax.vmap(lambda c: f(a, 1.0, c))(MANY))(MANY),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f, (0, None, None))(x, *x[1:]).sum())(
        MANY
    ),
    "vmap of grad": lambda f: jax.vmap(jax.grad(lambda x: f(x, x, x).sum()))(MANY),
    "hessian": lambda f: jax.hessian(lambda x: f(*x).sum())(MANY),
    "forward twice": lambda f: jax.jacfwd(jax.jacfwd(lambda x: f(*x).sum()))(MANY),
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(lambda x: f(*x).sum()))(MANY),
}


@first_quick("name", TRANSFORMS)
def test_jax_can_transform_a_pass(float64, name):
    found, expected = (
        jax.jit(functools.partial(TRANSFORMS[name], small(function)))()
        for function in (passes.one_pass, passes.reference)
    )
    assert_close(found, expected, 1e-10)


@pytest.mark.parametrize("shape", [(5, 3), (9, 70, 61), (4, 5, 4, 6, 4, 5, 2)])
def test_marginals(monkeypatch, shape):
    masses, axes = np.random.default_rng(0).random((2, *shape), "float32"), range(len(shape))
    exact = [masses.sum(tuple(1 + i for i in axes if i != kept), dtype=float) for kept in axes]
    for name in each_library(monkeypatch):
        assert_close(jax.vmap(passes.marginals)(masses), exact, 1e-6, name)
    assert_close(
        jax.jvp(passes.marginals, (masses[0],), (masses[1],))[1], [x[1] for x in exact], 1e-6
    )
    gradient = jax.grad(lambda x: passes.marginals(x)[1] @ jnp.arange(1.0, shape[1] + 1))(masses[0])
    np.testing.assert_array_equal(gradient, np.indices(shape)[1] + 1)


@rows("first, second", [], [("native", "jax"), ("jax", "native")])
def test_a_checkpoint_of_one_form_resumes_under_the_other(monkeypatch, tmp_path, first, second):
    keys = {"scheme": "remap", "precision": "float64", "max_step": 0.05, "estimate_error": False}
    keys |= {"grid": mf.Grid(20), "save_every": 0.5}
    unbroken = mf.solve(linear(3), end=2, **keys)
    for end, form in ((1, first), (2, second)):
        monkeypatch.setenv("MEANFIELD_KERNELS", form)
        result = mf.solve(linear(3), end=end, output=tmp_path, resume=True, **keys)
        assert mf.load(tmp_path).summary["kernels"] == form
    for name in ("mean", "variance", "joint_x_z"):
        np.testing.assert_allclose(result[name], unbroken[name], rtol=0, atol=1e-10)


@rows("mode", [], [("forward",), ("reverse",)])
def test_the_gradient_of_a_run_goes_through_the_kernels(monkeypatch, float64, mode):
    run = mf.pure_solve(mf.models.Goodwin(), end=4, grid=mf.Grid(16), scheme="remap", mode=mode)
    differentiated, found = jax.jacfwd if mode == "forward" else jax.grad, {}
    point = {"K": 0.4, "D": 0.01, "alpha": 1.8}
    for form in ("native", "jax"):
        monkeypatch.setenv("MEANFIELD_KERNELS", form)
        lowered = jax.jit(differentiated(lambda x: run(x)["variance"].sum())).lower(point)
        found[form] = lowered.compile()(point)
        assert ("meanfield_" in lowered.as_text()) == (form == "native")
    assert_close(found["native"], found["jax"], 1e-8)


DIGEST = """
import functools, hashlib, jax, numpy as np
from meanfield.density.methods.remap import passes
from tests.support.passes import *
digest = hashlib.sha256()
for seed, layout in enumerate(LAYOUTS):
    for periodic, dtype in ((False, np.float32), (True, np.float64), (seed % 2 > 0, np.float32)):
        one_pass = functools.partial(passes.one_pass, **settings(layout, periodic))
        with jax.enable_x64(dtype == np.float64):
            run = jax.jit(lambda *x: (with_derivatives(one_pass, *x), passes.marginals(x[2])))
            operands = drawn(seed, layout, periodic, dtype)
            found = jax.block_until_ready(run(*with_changes(operands, seed)))
            jax.block_until_ready(run(*with_changes(spoiled(operands, seed), seed)))
        digest.update(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(found)))
print(digest.hexdigest())
"""


def digest(first_line, **settings):
    command = [sys.executable, "-c", first_line + DIGEST]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0 and "slower" not in done.stderr, done.stderr[-3000:]
    return done.stdout


@slow
@pytest.mark.skipif(sys.platform != "linux" or os.cpu_count() < 2, reason="It takes two cores.")
def test_more_cores_give_the_same_bits():
    cores = sorted(os.sched_getaffinity(os.getppid()))
    one, every = (digest(f"import os; os.sched_setaffinity(0, {x})") for x in (cores[:1], cores))
    assert one == every


@slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="It takes GCC.")
def test_the_sanitizers_find_nothing(monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", "g++")
    shutil.copytree(build.SOURCES, tmp_path, dirs_exist_ok=True)
    checks = "-fsanitize=address,undefined,float-cast-overflow"
    assert build.build(tmp_path, ["-O1", checks, "-fno-sanitize-recover=all"])[0].suffix == ".so"
    preloaded = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    first_line = (
        "import pathlib; from meanfield.backend.native import build; "
        f"build.SOURCES = pathlib.Path({str(tmp_path)!r})"
    )
    for name in build.INSTRUCTIONS:
        keys = {"LD_PRELOAD": " ".join(preloaded), "ASAN_OPTIONS": "detect_leaks=0"}
        assert len(digest(first_line, MEANFIELD_KERNELS=name, **keys)) > 64


@pytest.fixture
def elsewhere(monkeypatch, tmp_path):
    """A copy of the sources and the libraries, from which nothing has been loaded yet."""
    shutil.copytree(build.SOURCES, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    monkeypatch.delenv("MEANFIELD_KERNELS", raising=False)
    for name in ("_widest", "_registered", "_say_once"):
        monkeypatch.setattr(loading, name, functools.cache(getattr(loading, name).__wrapped__))
    return tmp_path


@pytest.mark.parametrize(
    ("file", "cause"),
    [("sweep.h", "has not been built from these sources"), ("*portable*", "cannot be loaded")],
)
def test_a_stale_or_broken_library_is_done_without_and_named_once(elsewhere, capsys, file, cause):
    next(elsewhere.glob(file)).write_text("changed")
    assert loading.form() == loading.form() == "jax"
    assert capsys.readouterr().err.count(cause) == 1


def test_an_unknown_form_is_refused(monkeypatch):
    monkeypatch.setenv("MEANFIELD_KERNELS", "fast")
    with pytest.raises(mf.errors.InputError, match="MEANFIELD_KERNELS"):
        mf.solve(mf.models.Kuramoto(), scheme="remap")
