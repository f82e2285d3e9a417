"""The published sd, against the real error under the gains that were used."""

from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jumpfilter.gains_store import InputError, compile_table, make_model
from jumpfilter.node import Estimator
from scipy.linalg import expm
from support import case, example, long, worst_ratios

EXAMPLES = ("burst", "gnss", "paper", "paper_scaled", "pendulum", "uwb")
CASES = ("clock", "dcmotor", "parked", "rocket", "two_blind_modes", "uwb_outlier_mode")
QUICK = ("burst", "gnss", "parked", "two_blind_modes")


@cache
def window(name):
    return compile_table(example(name) if name in EXAMPLES else case(name), memory=2)


@pytest.mark.once
@pytest.mark.parametrize(
    "name", [name if name in QUICK else long(name) for name in EXAMPLES + CASES]
)
def test_sd_is_honest_through_rare_jumps_and_long_stays(name):
    assert (worst_ratios(window(name), 2000, 1) <= [1.5, 1.5, 1.25]).all()


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("name", ["parked", "two_blind_modes"])
def test_the_same_check_fails_for_the_table_alone(name):
    assert worst_ratios(window(name), 2000, 1, table_only=True)[0] > 2


def awkward_model(seed):
    """Fast, oscillating or integrating; noises that differ a thousandfold; often sticky."""
    rng = np.random.default_rng(seed)
    N, n, m = rng.integers(2, 5), rng.integers(1, 5), rng.integers(1, 4)
    A, X = rng.normal(size=(N, n, n)), rng.normal(size=(n, n))
    A = [
        0.9 * A / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True),
        expm(rng.choice([0.02, 0.1, 0.5]) * (X - X.T - 0.05 * np.eye(n))),
        0.995 * np.eye(n) + 0.1 * np.eye(n, k=1),
    ][seed % 3]
    G = rng.normal(size=(N, n, rng.integers(1, n + 1))) * 10 ** rng.uniform(-2, 0, (N, 1, 1))
    H, sticky = rng.normal(size=(N, m, m)), rng.choice([0, 0.5, 0.9, 0.98])
    return make_model(
        A=A,
        C=rng.normal(size=(N, m, n) if rng.random() < 0.5 else (m, n)),
        Q=G @ G.mT,
        R=(H @ H.mT + 0.1 * np.eye(m)) * 10 ** rng.uniform(-1.5, 1.5, (N, 1, 1)),
        transition=sticky * np.eye(N) + (1 - sticky) * rng.dirichlet(np.ones(N), N),
        initial_covariance=np.eye(n),
        mode=[{}] * (N - 1) + [{"outputs": []} if rng.random() < 0.5 else {}],
    )


@pytest.mark.long
@pytest.mark.once
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), memory=st.integers(0, 3), damage=st.sampled_from([0, 0.02]))
def test_sd_is_honest_on_random_models(seed, memory, damage):
    try:
        table = compile_table(awkward_model(seed), memory=memory)
    except InputError:
        assume(False)
    assert (worst_ratios(table, 500, seed, damage) <= [1.5, 1.5, 1.25]).all()


def test_parking():
    modes = ["moving"] * 500 + ["parked"] * 102
    ours = Estimator(window("parked")).run(modes, np.zeros(602))
    assert ours.source[499] == "table"
    assert ours.sd[[501, 601], 0] == pytest.approx([0.618, 0.099], abs=1e-3)


def test_a_state_that_is_known_exactly_does_not_bar_the_table():
    keys = {"A": [[0.9, 1], [0, 0.5]], "C": [[1, 0]], "Q": np.diag([1, 0]), "R": 1}
    table = compile_table(make_model(**keys, initial_covariance=np.eye(2)))
    ours = Estimator(table).run(["1"] * 200, np.zeros(200))
    assert set(ours.source[100:]) == {"table"}
