"""Outputs and states that are angles."""

import numpy as np
import pandas as pd
import pytest
from exporting import Exported, export
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.gains_store.model import wrap
from jumpfilter.logs import replay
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
@pytest.mark.parametrize("way", ["exact", "table", "table_only", "inferred"])
def test_headings_either_side_of_pi_give_pi(listed, way):
    model = two_compasses(listed)
    source = compile_table(model, horizon=30, memory=0) if "table" in way else model
    ys = wrap(np.pi + SD * np.random.default_rng(0).normal(size=(25, 2)))
    ys[0] = 3.13, -3.13
    options = {"table_only": way == "table_only", "infer_mode": way == "inferred"}
    found = Estimator(source, gate=5, **options).run(None, ys)
    assert np.abs(wrap(found.x[:, 0] - one_at_a_time(ys))).max() < 1e-3
    assert set(found.rejected) == {()}


@pytest.mark.once
def test_a_log_of_such_headings_is_filtered_and_smoothed_to_pi():
    log = pd.DataFrame({"k": range(4), "a": 3.13, "b": -3.13})
    for smooth in (False, True):
        found = replay(two_compasses(listed=True), log, smooth=smooth)
        assert np.abs(wrap(found.x - np.pi)).max() < 1e-3


@pytest.mark.once
@pytest.mark.long
@pytest.mark.parametrize("options", [[], ["--table-only"]], ids=["exact", "table_only"])
def test_an_export_of_such_headings_gives_pi(cli, options):
    table = compile_table(two_compasses(listed=False), horizon=3, memory=0)
    export(cli, table, "--name", "f", *options)
    _, out = Exported(1, np.float64, gate=5).step(0, [3.13, -3.13])
    assert abs(wrap(out[0] - np.pi)) < 1e-3


def heading(**keys):
    return make_model(A=1, C=1, Q=1e-4, R=SD**2, initial_covariance=0.01, states=["h"], **keys)


@pytest.mark.parametrize("use", ["model", "table", "table_only"])
def test_an_angle_state_is_the_unwrapped_one_on_the_circle(use):
    ys = wrap(0.3 * np.arange(200)[:, None] + np.random.default_rng(0).normal(size=(200, 1)) * SD)
    ys[50:55] = np.nan
    runs = []
    for angle_states in ([], ["h"]):
        model = heading(state_offset=[0.3], outputs=["y"], angles=["y"], angle_states=angle_states)
        source = model if use == "model" else compile_table(model, memory=0)
        estimator = Estimator(source, table_only=use == "table_only")
        run = estimator.run(None, ys)
        estimator.skip(None, 1000)
        runs.append((run, estimator.forecast(30), estimator.step(None, None)))
    for line, circle in zip(*runs, strict=True):
        np.testing.assert_allclose(circle.x, wrap(line.x), atol=1e-10)
        np.testing.assert_allclose(circle.sd, line.sd, 1e-12)
    (line, *_), (circle, *_) = runs
    np.testing.assert_allclose(circle.x_next, wrap(line.x_next), atol=1e-10)
    assert circle.source.tolist() == line.source.tolist()


def mixed_on_the_circle(ys, turns, T):
    """Interacting multiple models for `heading`. Returns each step's mean and variance."""

    def mix(shares, x, P):
        apart = wrap(x - x[shares.argmax()])
        shift = shares @ apart
        return x[shares.argmax()] + shift, shares @ (P + (apart - shift) ** 2)

    x, P, p = np.zeros(2), np.full(2, 0.01), np.full(2, 0.5)
    results = []
    for y in ys:
        if np.isfinite(y):
            e, S = wrap(y - x), P + SD**2
            p = p * np.exp(-e * e / S / 2) / np.sqrt(S)
            p /= p.sum()
            x, P = x + P / S * e, P * SD**2 / S
        results.append(mix(p, x, P))
        ways = p[:, None] * T
        p = ways.sum(axis=0)
        x, P = np.transpose([mix(ways[:, j] / p[j], x + turns, P + 1e-4) for j in range(2)])
    return np.transpose(results)


@pytest.mark.parametrize("gap", [10, 31, 35])
def test_inferred_modes_mix_angles_on_the_circle(gap):
    T = np.array([[0.999, 0.001], [0.001, 0.999]])
    modes = [{"name": "left", "state_offset": [0.1]}, {"name": "right", "state_offset": [-0.1]}]
    model = heading(angle_states=["h"], transition=T, mode=modes)
    ys = wrap(0.1 * np.arange(gap + 30))
    ys[1:gap] = np.nan
    run = Estimator(model, infer_mode=True).run(None, ys)
    x, P = mixed_on_the_circle(ys, np.array([0.1, -0.1]), T)
    np.testing.assert_allclose(wrap(run.x[:, 0] - x), 0, atol=1e-9)
    np.testing.assert_allclose(run.sd[:, 0] ** 2, P, 1e-9)
    assert abs(wrap(run.x[gap:, 0] - ys[gap:])).max() < SD
