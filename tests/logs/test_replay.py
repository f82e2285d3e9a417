"""Replay's output, its report, the smoother, and fitting a model to a log."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from jumpfilter.gains_store import compile_table, load_model, make_model, save_model, save_table
from jumpfilter.gains_store.model.keys import model_keys
from jumpfilter.node import Estimator
from support import (
    EXAMPLES,
    MODELS,
    columns,
    example,
    long,
    macro_with_gaps,
    public_data,
    random_model,
    read_csv,
)


def changed(model, **keys):
    return make_model(**model_keys(model) | keys)


def prepare(cli, model, steps, *options, plant=None):
    """Writes table and log.csv."""
    save_model(plant or model, "plant.toml")
    save_table(table := compile_table(model, memory=2), "table")
    assert cli("sim", "plant.toml", "-o", "log.csv", "--steps", steps, *options).status == 0
    return table


def test_the_output_is_the_estimators_and_reads_back_exactly(cli):
    table = prepare(cli, random_model(0, n=2, q=1, partial=True, dt=0.5), 200)
    report = cli("replay", "table", "log.csv", "-o", "out.csv", "--json").json
    log, out = read_csv("log.csv"), read_csv("out.csv")
    expected = Estimator(table).run(
        [row["mode"] for row in log], columns(log, "y1", "y2"), columns(log, "u1")
    )
    names = ["x1", "x2", "next_x1", "next_x2", "sd_x1", "sd_x2", "nis"]
    assert list(out[0]) == ["k", "t", "mode", *names, "source", "flags"]
    wanted = np.column_stack([expected.x, expected.x_next, expected.sd, expected.nis])
    np.testing.assert_array_equal(columns(out, *names), wanted)
    rms = np.sqrt(np.mean((expected.x - columns(log, "true_x1", "true_x2")) ** 2, axis=0))
    assert list(report["rms"].values()) == pytest.approx(rms)


def test_rows_go_through_the_stream_rules_and_absent_ones_are_listed(cli, table_file):
    Path("log.csv").write_text("k,z\n" + "".join(f"{k},0.5\n" for k in (1, 2, 2, 5, 4, 10**9, 6)))
    outcome = cli("replay", table_file("burst"), "log.csv", "-o", "out.csv")
    rows = [(int(row["k"]), row["mode"] == "lost") for row in read_csv("out.csv")]
    assert rows == [(k, k in (3, 4)) for k in range(1, 7)]
    for words in ("repeated a step", "out of order", "far ahead"):
        assert words in outcome.err


@pytest.mark.long_in_numpy
def test_names_stay_text_in_csv_plots_and_the_terminal(cli):
    names = {"states": ["=1+1", "$\\oops$"], "outputs": ["@a,b", "[bold]x"]}
    prepare(
        cli, random_model(0, modes=2, n=2, mode=[{"name": "+cmd"}, {"name": "-1"}], **names), 100
    )
    outcome = cli("replay", "table", "log.csv", "-o", "out.csv", "--plot", "p.svg", "--smooth")
    assert "[bold]x" in outcome.out
    assert "$\\oops$" in Path("p.svg").read_text()
    rows = read_csv("out.csv")
    assert "'=1+1" in rows[0]
    assert {row["mode"] for row in rows} == {"'+cmd", "-1"}


@pytest.mark.once
@pytest.mark.parametrize("name", ["burst", "gnss", "paper"])
def test_on_a_simulated_log_the_model_fits(cli, name):
    prepare(cli, example(name), 3000)
    assert "The model fits this log." in cli("replay", "table", "log.csv").out


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"R": 1.0}, "noise is too small"),
        ({"R": 0.05}, "noise is too large"),
        ({"Q": 30 * example("burst").Q}, "not white"),
        ({"transition": [[0.7, 0.3], [0.2, 0.8]]}, "transition matrix"),
    ],
)
def test_each_kind_of_misfit_is_named(cli, change, words):
    prepare(cli, example("burst"), 3000, plant=changed(example("burst"), **change))
    text = cli("replay", "table", "log.csv").out
    assert "does not fit" in text
    assert words in text


@pytest.mark.once
def test_a_white_noise_model_does_not_fit_the_rtk_drive(cli):
    eye, counts = np.eye(2), np.array([[1657, 139, 2], [139, 3439, 18], [2, 18, 736]])
    keys = {
        "states": ["east", "north", "v_east", "v_north"],
        "outputs": ["east", "north"],
        "A": np.kron([[0, 1], [0, 0]], eye),
        "C": np.eye(2, 4),
        "Q": np.diag([0, 0, 1, 1]),
        "initial_covariance": np.eye(4),
        "transition": counts / counts.sum(axis=1, keepdims=True),
        "mode": [
            {"name": "fix", "R": 0.01 * eye},
            {"name": "float", "R": eye},
            {"name": "none", "outputs": []},
        ],
    }
    save_table(compile_table(make_model(**keys, continuous=True, dt=0.2), memory=1), "table")
    report = cli("replay", "table", public_data("rtk/enu_5hz.csv"), "--json").json
    assert report["fits"] is False
    assert not report["whiteness"]["east"]["white"]


def test_the_smoother_is_the_conditional_mean_of_the_whole_path(cli):
    model, steps = random_model(1, n=2, q=1, partial=True, shifts=True), 12
    prepare(cli, model, steps)
    cli("replay", "table", "log.csv", "-o", "out.csv", "--smooth")
    log = read_csv("log.csv")
    js = [model.mode_index(row["mode"]) for row in log]
    # Write every state and output as a mean plus a linear map of the prior's error and the noises.
    joints = [np.block([[model.Q[j], model.S[j]], [model.S[j].T, model.R[j]]]) for j in js]
    cov = scipy.linalg.block_diag(model.initial_covariance, *joints)
    pick, mean, states, outputs = np.eye(len(cov)), model.initial_state, [], []
    x = pick[:2]
    for k, (j, y, u) in enumerate(
        zip(js, columns(log, "y1", "y2"), columns(log, "u1"), strict=True)
    ):
        w, v = np.split(pick[2 + 4 * k : 6 + 4 * k], 2)
        states.append((mean, x))
        shift = model.D[j] @ u + model.output_offset[j]
        outputs += [
            ((y - model.C[j] @ mean - shift)[i], model.C[j, i] @ x + v[i])
            for i in np.flatnonzero(model.measured[j])
        ]
        mean, x = model.A[j] @ mean + model.B[j] @ u + model.state_offset[j], model.A[j] @ x + w
    surprise, Y = map(np.array, zip(*outputs, strict=True))
    expected = [
        mean + x @ cov @ Y.T @ np.linalg.solve(Y @ cov @ Y.T, surprise) for mean, x in states
    ]
    np.testing.assert_allclose(
        columns(read_csv("out.csv"), "smooth_x1", "smooth_x2"), expected, atol=1e-10
    )


def test_a_battery_with_feedthrough_and_an_offset(cli):
    rows = "".join(f"{t},{2 * (t > 4)},{3.75 + 0.06 * (t > 4)}\n" for t in range(10))
    Path("log.csv").write_text(f"t,I,U\n{rows}")
    assert cli("replay", MODELS / "battery.toml", "log.csv", "-o", "out.csv").status == 0
    np.testing.assert_allclose(columns(read_csv("out.csv"), "soc"), 0.5, atol=1e-3)


def test_a_model_replays_and_the_smoother_does_not_blur_a_reacquired_jump(cli):
    save_model(make_model(A=1, C=1, Q=1e-4, R=0.01, initial_covariance=1), "model.toml")
    Path("log.csv").write_text("k,y1\n" + "".join(f"{k},{9 * (k >= 20)}\n" for k in range(60)))
    words = ("replay", "model.toml", "log.csv", "-o", "out.csv", "--smooth", "--json")
    report = cli(*words, "--gate", "99.9%", "--patience", 5).json
    assert report["flags"] == {"rejected": 5, "reacquired": 1, "doubtful": 6}
    assert report["table_share"] == 0
    smoothed = columns(read_csv("out.csv"), "smooth_x1")[:, 0]
    np.testing.assert_allclose(smoothed, [0] * 25 + [9] * 35, atol=1e-3)
    cli(*words, "--gate", "most").refused("--gate must be")
    cli(*words, "--table-only").refused("needs a table")
    cli("replay", "log.csv", "log.csv").refused("not a gain table, and not usable as a model")


def test_the_smoother_matches_kfas(cli):
    model, ys = macro_with_gaps()
    save_table(compile_table(model), "table")
    np.savetxt("log.csv", np.column_stack([np.arange(len(ys)), ys]), header="k y1 y2 y3")
    assert cli("replay", "table", "log.csv", "-o", "out.csv", "--smooth").status == 0
    expected = columns(
        read_csv(public_data("oracles/results_smoothing_R.csv")),
        "alphahat1",
        "alphahat2",
        "alphahat3",
    )
    ours = columns(read_csv("out.csv"), "smooth_x1", "smooth_x2", "smooth_x3")
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-8)


@pytest.mark.once
@pytest.mark.parametrize(
    ("model", "outliers"),
    [
        (example("gnss"), 0.03),
        long(random_model(2, n=2, q=1, partial=True, shifts=True, S=None), 0),
    ],
)
def test_fit_recovers_the_true_parameters_within_their_standard_errors(cli, model, outliers):
    prepare(cli, model, 4000, "--outliers", outliers)
    N = len(model.modes)
    wrong = np.array([100, 0.01, 10, 1])[:N]
    uniform = np.full((N, N), 1 / N)
    save_model(
        changed(model, Q=model.Q / 100, R=model.R * wrong[:, None, None], transition=uniform),
        "wrong.toml",
    )
    report = cli("fit", "wrong.toml", "log.csv", "-o", "fitted.toml", "--json").json
    *scales, blind = report["Q_scale"], *report["R_scale"].values()
    assert blind is None
    for scale, true in zip(scales, [100, *(1 / wrong[:-1])], strict=True):
        assert abs(np.log(scale["value"] / true)) < 3 * scale["relative_error"] < 0.6
    fitted = load_model("fitted.toml")
    assert np.all(
        np.abs(fitted.transition - model.transition) < 3.5 * np.array(report["transition_error"])
    )
    q_levels = [level["value"] for level in report["levels"] if level["name"].startswith("Q")]
    np.testing.assert_allclose(fitted.Q, model.Q / 100 * np.reshape(q_levels, (-1, 1, 1)))
    assert report["outlier_share"] == pytest.approx(outliers, abs=0.012)
    assert report["held_out"]["after"] > report["held_out"]["before"]


@pytest.mark.once
def test_fit_leaves_no_jump_impossible_and_needs_enough_data(cli):
    prepare(cli, changed(example("burst"), transition=[[0.5, 0.5], [1, 0]]), 200)
    report = cli("fit", EXAMPLES / "burst.toml", "log.csv", "-o", "fitted.json", "--json").json
    assert report["counts"][1][1] == 0 < load_model("fitted.json").transition[1, 1]
    prepare(cli, example("burst"), 10)
    cli("fit", EXAMPLES / "burst.toml", "log.csv", "-o", "none.toml").refused("40 measurements")


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(("q", "r"), [(100, 0.01), (0.01, 100)])
def test_fit_on_the_uwb_log_from_a_model_that_is_100_times_wrong(cli, q, r):
    log, uwb = public_data("uwb/range_10hz.csv"), example("uwb")
    Path("blind.csv").write_text(
        "".join(",".join(line.split(",")[:3]) + "\n" for line in log.read_text().splitlines())
    )
    save_model(
        changed(uwb, Q=q * uwb.Q, R=r * uwb.R, transition=np.full((2, 2), 0.5)), "wrong.toml"
    )
    assert cli("fit", "wrong.toml", "blind.csv", "-o", "fitted.toml", "--json").json["counts"] == [
        [2003, 182],
        [182, 224],
    ]
    save_table(compile_table(load_model("fitted.toml"), memory=4), "table")
    assert cli("replay", "table", log, "--gate", 5, "--json").json["rms"]["range"] <= 0.25
