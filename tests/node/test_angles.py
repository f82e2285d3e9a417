"""Several outputs that measure one angle."""

import numpy as np
import pytest
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.gains_store.model import wrap
from jumpfilter.node import Estimator

SD = 0.05


def two_compasses(listed):
    sensors = [{"name": name, "outputs": [name]} for name in "ab"] if listed else []
    return make_model(
        A=1,
        C=[[1], [1]],
        Q=1e-6,
        R=SD**2 * np.eye(2),
        initial_covariance=10,
        outputs=["a", "b"],
        angles=["a", "b"],
        sensor=sensors,
    )


def one_at_a_time(ys):
    x, P, means = 0.0, 10.0, []
    for y in ys:
        for value in y:
            gain = P / (P + SD**2)
            x += gain * wrap(value - x)
            P *= 1 - gain
        means.append(x)
        P += 1e-6
    return np.array(means)


@pytest.mark.parametrize("listed", [False, True], ids=["together", "sensors"])
@pytest.mark.parametrize("way", ["exact", "table", "inferred"])
def test_headings_either_side_of_pi_give_pi(listed, way):
    model = two_compasses(listed)
    source = compile_table(model, horizon=30, memory=0) if way == "table" else model
    ys = wrap(np.pi + SD * np.random.default_rng(0).normal(size=(25, 2)))
    ys[0] = 3.13, -3.13
    found = Estimator(source, gate=5, infer_mode=way == "inferred").run(None, ys)
    assert np.abs(wrap(found.x[:, 0] - one_at_a_time(ys))).max() < 1e-3
    assert set(found.rejected) == {()}
