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
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.design import prepare
from jumpfilter.node.estimator.gate import make_gate
from jumpfilter.node.estimator.memory import ON_TABLE, Memory
from jumpfilter.node.estimator.reference import stepper
from jumpfilter.node.estimator.rows import Rows
from support import random_model

pytestmark = pytest.mark.skipif(backend.KERNEL != "c", reason="the numpy path is running")

TABLE = compile_table(random_model(0, q=1, partial=True), memory=1)


def in_numpy(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "Stepper", stepper.Stepper)
        return Estimator(*arguments, **options)


def on_table():
    estimator = Estimator(TABLE)
    estimator.run(["1"] * 50, np.zeros((50, 2)))
    return estimator


@pytest.mark.parametrize(("choice", "words"), [("", "C kernel"), ("numpy", "numpy path")])
def test_version_says_which_path_runs(choice, words):
    command = [sys.executable, "-m", "jumpfilter.cli", "--version"]
    assert words in subprocess.check_output(
        command, env=os.environ | {"JUMPFILTER_KERNEL": choice}, text=True
    )


@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([(2, 1), (4, 2), (6, 3)])
    | st.tuples(st.integers(1, 17), st.integers(1, 7)),
    q=st.integers(0, 2),
    horizon=st.integers(0, 2),
    angle=st.booleans(),
    shifts=st.booleans(),
    gate=st.sampled_from([None, 3.0, "99%"]),
    use=st.sampled_from([{}, {}, {"table_only": True}, {"online": True}, None]),
)
def test_c_and_numpy_agree(seed, size, q, horizon, angle, shifts, gate, use):
    sparse = [[0.6, 0.2, 0.2], [0.5, 0.5, 0], [0.3, 0.3, 0.4]]
    model = random_model(
        seed, 3, *size, q, partial=True, shifts=shifts, angles=["y1"] * angle, transition=sparse
    )
    table = model if use is None else compile_table(model, horizon=horizon, memory=2)
    use = use or {}
    modes, _, ys, us = reference.simulate(model, 80, seed)
    modes[40:50] = ["2"] + ["3"] * 9  # an impossible jump, then an outage
    ys[np.random.default_rng(seed).random(ys.shape) < 0.03] = np.nan
    ys[::23] += 20
    ys[60:70] += 9  # for longer than the gate's patience
    c, plain, stepped = (
        kind(table, gate, patience=3, **use) for kind in (Estimator, in_numpy, Estimator)
    )
    for at in (slice(30), slice(30, 80)):
        ours, expected = c.run(modes[at], ys[at], us[at]), plain.run(modes[at], ys[at], us[at])
        assert (ours.flags, list(ours.source)) == (expected.flags, list(expected.source))
        for field in ("x", "x_next", "cov", "nis", "innovation", "log_likelihood"):
            np.testing.assert_allclose(
                getattr(ours, field), getattr(expected, field), rtol=1e-12, atol=1e-12
            )
        steps = zip(modes[at], ys[at], us[at], strict=True)
        np.testing.assert_array_equal([stepped.step(j, y, u=u).x for j, y, u in steps], ours.x)
        for estimator in (c, plain, stepped):
            estimator.skip("1", 1 + seed % 5000)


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
        lambda e: e.run(["1", []], np.zeros((2, 2))),
    ],
)
def test_wrong_lengths_and_types_raise(call):
    with pytest.raises(ValueError, match=r"must|unknown mode|limit"):
        call(on_table())


def kernel_for(design):
    memory = Memory(design)
    memory.start()
    return backend.Stepper(design, make_gate(None, 0, 2), memory), memory


def test_the_kernels_run_checks_its_arrays():
    design = prepare(TABLE)
    kernel, _ = kernel_for(design)
    rows = Rows(np.zeros(4, "i4"), np.zeros((4, 2)), np.zeros((4, 1)))
    columns = design.format.columns(4)
    details = design.format.details(4)
    for arguments in [
        (rows._replace(modes=rows.modes.astype("i8")), columns, details, 0),
        (rows._replace(ys=rows.ys[:3]), columns, details, 0),
        (rows._replace(ys=np.zeros((4, 4))[:, ::2]), columns, details, 0),
        (rows._replace(us=rows.us[:2]), columns, details, 0),
        (rows._replace(u_prevs=rows.us[:2]), columns, details, 0),
        (rows._replace(waits=np.ones(4, "i8")), columns, details, 0),
        (rows, design.format.columns(3), details, 0),
        (rows, columns, details._replace(covariances=details.covariances.astype("f4")), 0),
        (rows, columns, details._replace(covariances=details.covariances[:4]), 0),
        (rows, columns, details, 5),
        (rows, columns, details, -1),
    ]:
        with pytest.raises(ValueError, match=r"wrong|range"):
            kernel.run(*arguments)
    assert kernel.run(rows._replace(modes=rows.modes + 99), columns, details, 0) == (0, 0)
    assert kernel.run(rows, columns, design.format.details(1), 0) == (1, 1)
    waiting = rows._replace(waits=np.ones(4, "i8"), idle_modes=rows.modes + 99)
    assert kernel.run(waiting, columns, details, 1) == (1, 0)


def test_the_kernels_other_entry_points_check_their_arguments():
    design = prepare(TABLE)
    kernel, memory = kernel_for(design)
    step = ("1", np.zeros(2), None, None, None)
    assert kernel.step("9", *step[1:]) is None
    for cross_gap in (kernel.skip, kernel.idle):
        with pytest.raises(ValueError, match="range"):
            cross_gap(3, 1)
    for count in ("entry", "mode"):
        memory.start()
        setattr(memory.counts, count, 99)
        with pytest.raises(ValueError, match="does not fit"):
            kernel.step(*step)
    tableless, its_memory = kernel_for(prepare(TABLE.model))
    its_memory.counts.footing = ON_TABLE
    with pytest.raises(ValueError, match="does not fit"):
        tableless.step(*step)
    for name in ("gains", "edges", "handed", "noise"):
        with pytest.raises(ValueError, match="wrong"):
            kernel_for(replace(design, **{name: getattr(design, name)[1:]}))
    with pytest.raises(RuntimeError):
        backend.Stepper.__new__(backend.Stepper).step(*step)
    with pytest.raises(RuntimeError):
        kernel.__init__(design, make_gate(None, 0, 2), memory)
    with pytest.raises(TypeError):
        kernel.step("1")


def test_a_bad_next_entry_raises_even_if_it_is_planted_later():
    with pytest.raises(InputError, match="next points outside"):
        replace(TABLE, next=TABLE.next + 1)
    table = replace(TABLE, next=TABLE.next.copy())
    estimator = Estimator(table, table_only=True)
    table.next.flags.writeable = True
    table.next[:] = 10**9
    with pytest.raises(InputError, match="the table ends"):
        estimator.run(["1"] * 3, np.zeros((3, 2)))


def test_run_releases_the_gil_and_refuses_a_second_thread():
    """With no switch between threads by the clock, only a released GIL lets the other one run."""
    estimator, modes, ys = on_table(), ["1"] * 100_000, np.zeros((100_000, 2))
    refusals, done = [], threading.Event()

    def intrude():
        while not (done.wait(0.001) or refusals):
            try:
                estimator.step("1", [0.0, 0.0])
            except RuntimeError as error:
                refusals.append(str(error))

    interval, other = sys.getswitchinterval(), threading.Thread(target=intrude)
    sys.setswitchinterval(100)
    try:
        other.start()
        assert any(estimator.run(modes, ys) and refusals for _ in range(500))
    finally:
        sys.setswitchinterval(interval)
        done.set()
    other.join()
    assert refusals == ["another thread is using this estimator"]


@pytest.mark.long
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

    watched = (y, u, prepare(TABLE).format, prepare(TABLE).gains, prepare(TABLE).mode_numbers)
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
    last = estimator.step("1", [0.0, 1.0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(last)).cov, last.cov)
    twins = [copy.copy(estimator), pickle.loads(pickle.dumps(estimator))]
    expected = estimator.step("2", [0.0, 1.0]).x
    for twin in twins:
        np.testing.assert_array_equal(twin.step("2", [0.0, 1.0]).x, expected)
