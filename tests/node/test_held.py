"""The runner's allowance for an input that is held."""

import numpy as np
import pytest
from jumpfilter.gains_store import compile_table
from jumpfilter.node.estimator.rows import ANY_MODE, Rows
from jumpfilter.node.estimator.runner import Runner
from support import lossy, random_model

STEPS = 40


def rows_of(model, modes):
    random = np.random.default_rng(0)
    variances = random.random((STEPS, 2)) * (random.random((STEPS, 2)) < 0.4)
    ys = random.standard_normal((STEPS, len(model.outputs)))
    us = random.standard_normal((STEPS, 2))
    return Rows(np.array(modes, np.int32), ys, us, held_variances=variances)


def test_it_is_process_noise_through_the_last_modes_b():
    model = random_model(0, n=5, q=2)
    rows = rows_of(model, np.arange(STEPS) % 3)
    found = Runner(model).run(rows).cov
    P = model.initial_covariance
    for k, j in enumerate(rows.modes):
        A, C, Q, R, S = (getattr(model, letter)[j] for letter in "ACQRS")
        if k:
            B = model.B[rows.modes[k - 1]]
            P = P + B @ np.diag(rows.held_variances[k]) @ B.T
        inverse = np.linalg.inv(C @ P @ C.T + R)
        np.testing.assert_allclose(found[k], P - P @ C.T @ inverse @ C @ P, atol=1e-10)
        cross = A @ P @ C.T + S
        P = A @ P @ A.T + Q - cross @ inverse @ cross.T


@pytest.mark.parametrize("infers", [False, True])
def test_steps_and_arrays_agree(infers):
    model = random_model(1, q=2)
    rows = rows_of(model, [ANY_MODE] * STEPS if infers else np.arange(STEPS) % 3)
    whole = Runner(model, infer_mode=infers).run(rows)
    runner = Runner(model, infer_mode=infers)
    for k, j in enumerate(rows.modes):
        runner.allow_for_held(rows.held_variances[k])
        estimate = runner.step(None if infers else model.modes[j], rows.ys[k], u=rows.us[k])
        np.testing.assert_array_equal(estimate.cov, whole.cov[k])


def test_each_member_of_a_bank_is_widened_by_its_own_b():
    model = random_model(1, q=2)
    runner = Runner(model, infer_mode=True)
    chances = runner.step(None, [0.1, 0.2]).probabilities
    before = runner.forecast(1).cov[0]
    runner.allow_for_held([2.0, 3.0])
    added = np.einsum("j,jaq,q,jbq->ab", chances, model.B, [2, 3], model.B)
    np.testing.assert_allclose(runner.forecast(1).cov[0], before + added, atol=1e-10)


def test_a_table_is_left_and_joined_again():
    model = lossy(0.1, 0.9, A=0.9, B=1, C=1, Q=1, R=1, initial_covariance=1)
    variances = np.zeros((200, 1))
    variances[50] = 1e4
    mode = model.mode_index("ok")
    ys = np.zeros((200, len(model.outputs)))
    rows = Rows(np.full(200, mode, np.int32), ys, held_variances=variances)
    ours = Runner(compile_table(model, memory=1)).run(rows)
    best = Runner(model).run(rows)
    assert [ours.source[k] for k in (49, 50, 199)] == ["table", "online", "table"]
    assert 1 - 1e-9 <= (ours.sd / best.sd)[50].min() <= (ours.sd / best.sd)[50].max() < 1.42
