"""The C kernel: that it agrees with numpy, and that no argument reaches memory unchecked."""

import copy
import gc
import os
import pickle
import subprocess
import sys
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from jumpfilter.gains_store import InputError, compile_table
from jumpfilter.node import Estimator
from jumpfilter.node.estimator import walker
from jumpfilter.node.estimator.backend import KERNEL
from jumpfilter.node.estimator.estimate import Estimates
from jumpfilter.node.estimator.prepared import prepare
from support import random_model

pytestmark = pytest.mark.skipif(KERNEL != "c", reason="the numpy path is running")

TABLE = compile_table(random_model(0, q=1, partial=True), memory=1)


@pytest.fixture(scope="module")
def numpy_estimator():
    """The Estimator class, built again on numpy's Walker."""
    source = sys.modules[Estimator.__module__].__spec__
    module = type(sys)(source.name)
    module.__package__ = source.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jumpfilter.node.estimator.backend.Walker", walker.Walker)
        source.loader.exec_module(module)
    assert not issubclass(module.Estimator, Estimator.__base__)
    return module.Estimator


def on_table():
    estimator = Estimator(TABLE)
    estimator.run(["1"] * 50, np.zeros((50, 2)))
    return estimator


def test_the_public_step_is_the_compiled_one():
    assert type(Estimator.step).__name__ == "method_descriptor"


@pytest.mark.parametrize(("choice", "words"), [("", "C kernel"), ("numpy", "numpy path")])
def test_version_says_which_path_runs(choice, words):
    command = [sys.executable, "-m", "jumpfilter.cli", "--version"]
    assert words in subprocess.check_output(
        command, env=os.environ | {"JUMPFILTER_KERNEL": choice}, text=True
    )


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 17),
    m=st.integers(1, 7),
    q=st.integers(0, 2),
    horizon=st.integers(0, 2),
    angle=st.booleans(),
    gate=st.sampled_from([None, 3.0]),
    table_only=st.booleans(),
)
def test_c_and_numpy_agree(numpy_estimator, seed, n, m, q, horizon, angle, gate, table_only):
    sparse = [[0.6, 0.2, 0.2], [0.5, 0.5, 0], [0.3, 0.3, 0.4]]
    model = random_model(
        seed, n=n, m=m, q=q, partial=True, angles=["y1"] * angle, transition=sparse
    )
    table = compile_table(model, horizon=horizon, memory=1)
    modes, _, ys, us = reference.simulate(model, 120, seed)
    modes[60:80] = ["2"] + ["3"] * 19  # an impossible jump, then an outage
    ys[np.random.default_rng(seed).random(ys.shape) < 0.03] = np.nan
    ys[::23] += 20
    c, plain = (kind(table, gate, table_only=table_only) for kind in (Estimator, numpy_estimator))
    ours, expected = c.run(modes, ys, us), plain.run(modes, ys, us)
    assert (ours.flags, list(ours.source)) == (expected.flags, list(expected.source))
    for field in ("x", "x_next", "cov", "nis"):
        np.testing.assert_allclose(
            getattr(ours, field), getattr(expected, field), rtol=1e-12, atol=1e-12
        )
    c.reset()
    stepped = [c.step(modes[k], ys[k], us[k - 1] if k else None).x for k in range(120)]
    np.testing.assert_array_equal(stepped, ours.x)


def test_any_layout_of_real_numbers_gives_the_same_result():
    y, wide = np.array([1.0, 2.0]), np.arange(12.0).reshape(6, 2)
    unaligned = np.frombuffer(b"\0" + y.tobytes(), offset=1)
    forms = [y[::-1].copy()[::-1], np.repeat(y, 3)[::3], y.astype(">f8"), y.astype("f4"), unaligned]
    for form in [*forms, [1, 2], (1.0, 2.0), y.astype(object), list(y)]:
        np.testing.assert_array_equal(on_table().step("1", form).x, on_table().step("1", y).x)
    expected = on_table().run(["1", "2"] * 3, wide).x
    for ys in (np.asfortranarray(wide), wide.astype("i2"), wide.tolist(), wide.repeat(2, 0)[::2]):
        np.testing.assert_array_equal(on_table().run(["1", "2"] * 3, ys).x, expected)
    for kind in ("U1", "U7", "i1", "i2", "i4", "u8", ">i4", object):
        for modes in (
            np.array([1, 2] * 3).astype(kind),
            np.array([1, 0, 2, 0] * 3).astype(kind)[::2],
        ):
            np.testing.assert_array_equal(on_table().run(modes, wide).x, expected)
    np.testing.assert_array_equal(
        on_table().step(y=y, mode=np.int8(1)).x, on_table().step("1", y).x
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda e: e.step("1", np.zeros(1)),
        lambda e: e.step("1", np.zeros(500)),
        lambda e: e.step("1", [0.0] * 500),
        lambda e: e.step("1", np.zeros(2), np.zeros(500)),
        lambda e: e.step("1", np.zeros(2), [np.inf]),
        lambda e: e.step("1", np.zeros(2, complex)),
        lambda e: e.step(10**5000, np.zeros(2)),
        lambda e: e.run(["1"] * 9, np.zeros((8, 2))),
        lambda e: e.run(["1"] * 8, np.zeros((8, 1))),
        lambda e: e.run(["1"] * 8, np.zeros((8, 2)), np.zeros((7, 1))),
        lambda e: e.run(np.array([1, 7]), np.zeros((2, 2))),
        lambda e: e.run(np.ones((2, 2), int), np.zeros((2, 2))),
        lambda e: e.run(["1", None], np.zeros((2, 2))),
    ],
)
def test_wrong_lengths_and_types_raise(call):
    with pytest.raises(ValueError, match=r"must|unknown mode|limit"):
        call(on_table())


def test_the_kernels_own_entry_points_check_their_arguments():
    estimator, prepared, Walker = on_table(), prepare(TABLE), Estimator.__base__
    js, ys, us = np.zeros(4, "i4"), np.zeros((4, 2)), np.zeros((4, 1))
    out, short = (Estimates(steps, prepared.covariances) for steps in (4, 3))
    for arguments in [
        (js.astype("i8"), ys, us, out, 0),
        (js, ys[:3], us, out, 0),
        (js, np.zeros((4, 4))[:, ::2], us, out, 0),
        (js, ys, us[:2], out, 0),
        (js, ys, us, short, 0),
        (js, ys, us, out, 5),
        (js, ys, us, out, -1),
    ]:
        with pytest.raises(ValueError, match=r"wrong|range"):
            estimator._table_run(*arguments)
    assert estimator._table_run(js + 99, ys, us, out, 0) == 0
    assert estimator._table_step(-1, ys[0], us[0]) is None
    with pytest.raises(ValueError, match="does not fit"):
        estimator._memory = (np.zeros(3), np.zeros(1), None, 0, 0, 99, 0, 0)
    for change in (
        {"next": prepared.next + 5},
        {"gains": prepared.gains[1:]},
        {"A": prepared.A.astype("f4")},
    ):
        with pytest.raises(ValueError, match=r"next|wrong"):
            Walker(prepared._replace(**change), 1.0)
    with pytest.raises(RuntimeError):
        Walker.__new__(Walker).step("1", ys[0])
    with pytest.raises(RuntimeError):
        estimator.__init__(TABLE)
    with pytest.raises(TypeError):
        estimator.step("1")


def test_a_bad_next_entry_raises_even_if_it_is_planted_later():
    with pytest.raises(InputError, match="next points outside"):
        replace(TABLE, next=TABLE.next + 1)
    table = replace(TABLE, next=TABLE.next.copy())
    estimator = Estimator(table, table_only=True)
    table.next.flags.writeable = True
    table.next[:] = 10**9
    with pytest.raises(IndexError):
        estimator.run(["1"] * 3, np.zeros((3, 2)))


def test_run_releases_the_gil():
    """With no switch between threads by the clock, only a released GIL lets the other one run."""
    estimator, count = on_table(), 500_000
    js, ys, us = np.zeros(count, "i4"), np.zeros((count, 2)), np.zeros((count, 0))
    out, go, ran = Estimates(count, prepare(TABLE).covariances), threading.Event(), []
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)
    try:
        other = threading.Thread(target=lambda: ran.append(go.wait()))
        other.start()
        go.set()
        assert any(estimator._table_run(js, ys, us, out, 0) and ran for _ in range(200))
    finally:
        sys.setswitchinterval(interval)
    other.join()


def test_a_million_calls_leak_nothing():
    estimator, y, u = on_table(), np.zeros(2), [0.5]

    def work(calls):
        for _ in range(calls):
            estimator.step("1", y, u)
        for _ in range(calls // 1000):
            Estimator(TABLE).run(np.array([1, 2]), [y, y])
            estimator.step(1, [None, 1])
            estimator.run(["1"] * 9, np.zeros((9, 2)))
            with pytest.raises(InputError):
                estimator.step("9", y)
        gc.collect()

    watched = (y, u, prepare(TABLE).covariances, prepare(TABLE).gains, prepare(TABLE).indices)
    work(1000)
    references, blocks = [sys.getrefcount(item) for item in watched], sys.getallocatedblocks()
    work(1_000_000)
    assert sys.getallocatedblocks() - blocks < 500
    assert [sys.getrefcount(item) for item in watched] == references
    tracemalloc.start()  # also sees numpy's data, but is too slow for a million
    work(20_000)
    assert tracemalloc.get_traced_memory()[0] < 50_000
    tracemalloc.stop()


def test_an_estimator_can_be_copied_and_pickled():
    estimator = on_table()
    twins = [copy.copy(estimator), pickle.loads(pickle.dumps(estimator))]
    expected = estimator.step("2", [0.0, 1.0]).x
    for twin in twins:
        np.testing.assert_array_equal(twin.step("2", [0.0, 1.0]).x, expected)
