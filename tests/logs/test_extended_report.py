"""What a replay says and draws of a model of equations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from curved import cart, cart_log, frame_of
from jumpfilter.gains_store import make_model, save_model
from jumpfilter.logs import fit, replay
from jumpfilter.node import Estimator
from jumpfilter.node.stream.flow import Flow
from support import CONSTANT_VELOCITY, read_csv

pytestmark = pytest.mark.once


def gauge(start):
    return make_model(
        states=["level"],
        A=1,
        measurement={"depth": "level", "flow": "sqrt(level)"},
        initial_state=[start],
        initial_sd={"level": 0.1},
        process_sd={"level": 0.3},
        measurement_sd={"depth": 0.1, "flow": 0.1},
    )


def gauge_log(dry):
    level = np.ones(700)
    level[dry] = -1
    return pd.DataFrame({"k": range(700), "depth": level, "flow": np.sqrt(abs(level))})


@pytest.mark.parametrize("as_arrays", [True, False])
@pytest.mark.parametrize(("dry", "misfits"), [(slice(400, 410), False), (slice(300, 400), True)])
def test_the_report_names_an_expression_that_was_not_finite(dry, misfits, as_arrays, monkeypatch):
    if not as_arrays:
        monkeypatch.setattr(Flow, "is_calm", lambda *_: False)
    log = gauge_log(dry)
    log.loc[dry.start - 5 : dry.start, "flow"] = np.nan
    report = replay(gauge(1), log).report
    assert report["undefined"] == 'measurement.flow = "sqrt(level)"'
    assert report["flags"]["undefined"] == pytest.approx(dry.stop - dry.start, abs=1)
    assert any("sqrt(level)" in advice for advice in report["advice"]) == misfits


@pytest.mark.long
def test_so_do_the_commands(cli):
    save_model(gauge(-1), "gauge.toml")
    gauge_log(slice(100)).to_csv("log.csv")
    assert "last undefined  measurement.flow" in cli("replay", "gauge.toml", "log.csv").out
    assert "sqrt(level)" in cli("fit", "gauge.toml", "log.csv", "-o", "fitted.toml").err
    assert not fit(gauge(1), gauge_log([])).report["notes"]


def test_the_output_is_the_estimators_and_claims_no_table_or_kalman_filter(cli):
    truth, ys, us = cart_log(60)
    save_model(cart(), "cart.toml")
    frame_of(cart(), ys, us, truth).to_csv("log.csv")
    report = cli("replay", "cart.toml", "log.csv", "-o", "out.csv", "--json").json
    out = read_csv("out.csv")
    expected = Estimator(cart()).run(None, ys, us)
    assert [float(row["heading"]) for row in out] == expected.x[:, 2].tolist()
    assert {row["source"] for row in out} == {"extended"}
    assert (report["undefined"], report["beside_kalman"]) == (None, None)
    assert report["rms"]["heading"] < 0.2 < np.pi < truth[-1, 2]


def drawn(figure):
    (ax,) = figure.axes
    return {line.get_label(): line.get_xydata() for line in ax.lines}, ax.patches


@pytest.mark.long
def test_the_path_has_the_filters_ellipses_the_truth_and_what_was_rejected():
    truth, ys, us = cart_log(200)
    ys[[50, 120], 0] += 5
    result = replay(cart(), frame_of(cart(), ys, us, truth), gate=5, smooth=True)
    lines, ellipses = drawn(result.plot(xy=["y", "x"]))
    np.testing.assert_array_equal(lines["estimate"], result.x[:, [1, 0]])
    np.testing.assert_array_equal(lines["smoothed"], result.smooth[:, [1, 0]])
    np.testing.assert_array_equal(lines["truth"], truth[:, [1, 0]])
    np.testing.assert_array_equal(lines["rejected, at the estimate"], lines["estimate"][[50, 120]])

    covariances = Estimator(cart(), gate=5).run(None, ys, us).cov[:, [1, 0]][:, :, [1, 0]]
    assert len(ellipses) > 20
    for ellipse in ellipses:
        (row,) = np.flatnonzero((lines["estimate"] == ellipse.center).all(axis=1))
        rim = ellipse.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - ellipse.center
        distances = np.sum(rim @ np.linalg.inv(covariances[row]) * rim, axis=1)
        assert 1 - np.exp(-distances / 2) == pytest.approx(0.95, abs=1e-3)


@pytest.mark.long
def test_a_rejected_fix_is_drawn_where_it_says_or_on_the_edge():
    model = make_model(**CONSTANT_VELOCITY | {"C": np.eye(2)}, R=0.01 * np.eye(2))
    ys = np.transpose([0.1 * np.arange(100), np.ones(100)])
    ys[40, 0] += 2
    ys[60, 0] = 1e6
    figure = replay(model, frame_of(model, ys), gate=5).plot(xy="x1,x2")
    lines, _ = drawn(figure)
    assert lines["rejected"].tolist() == [[6, 1], [figure.axes[0].get_xlim()[1], 1]]
    assert len(lines["measured"]) == 98


@pytest.mark.long
def test_the_command_draws_it_or_says_what_is_wrong(cli):
    _, ys, us = cart_log(30)
    save_model(cart(), "cart.toml")
    frame_of(cart(), ys, us).to_csv("log.csv")
    start = ("replay", "cart.toml", "log.csv", "--plot-xy")
    cli(*start, "x,y").refused("--plot FILE")
    cli(*start, "x", "--plot", "p.svg").refused("two different states")
    cli(*start, "x,headng", "--plot", "p.svg").refused("headng", "heading")
    assert cli(*start, "x,y", "--plot", "p.svg").status == 0
    assert "95% ellipse" in Path("p.svg").read_text()
