"""The extension's arithmetic for the smoother, against numpy's."""

import numpy as np
import pytest
from jumpfilter.gains_store import make_model
from jumpfilter.logs import replay, stacks
from jumpfilter.sim import simulate
from support import random_model

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(stacks.EXTENSION is None, reason="there is no extension"),
]


def assert_same_without_extension(monkeypatch, model):
    log = simulate(model, 60).to_frame()
    log.loc[10:14, model.outputs[0]] = np.nan
    ours = replay(model, log, smooth=True)
    monkeypatch.setattr(stacks, "EXTENSION", None)
    plain = replay(model, log, smooth=True)
    np.testing.assert_allclose(ours.smooth, plain.smooth, atol=1e-9)
    np.testing.assert_allclose(ours.smooth_sd**2, plain.smooth_sd**2, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "m"), [(1, 1), (2, 1), (2, 2), (4, 2), (3, 5), (8, 8), (9, 2), (2, 9)]
)
def test_each_size_agrees(monkeypatch, n, m):
    assert_same_without_extension(monkeypatch, random_model(n + m, n=n, m=m))


def test_an_exact_sensor_of_what_is_known_exactly_agrees(monkeypatch):
    noise = np.diag([0, 1.0])
    model = make_model(A=np.eye(2), C=np.eye(2), Q=noise, R=noise, initial_covariance=np.eye(2))
    assert_same_without_extension(monkeypatch, model)


def test_arrays_of_the_wrong_size_are_refused():
    stack = np.zeros((3, 2, 2))
    with pytest.raises(ValueError, match="wrong type, size or layout"):
        stacks.EXTENSION.carry(4, 2, 2, stack, stack, stack, stack.copy())
    with pytest.raises(ValueError, match="out of range"):
        stacks.EXTENSION.carry(3, 9, 2, stack, stack, stack, stack.copy())
