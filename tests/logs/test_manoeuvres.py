"""Modes that move the state differently, and that nobody reports: the filter and the smoother."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
from curved import cart, cart_log, frame_of, wrap
from jumpfilter.gains_store import load_model, make_model
from jumpfilter.logs import pair_pass, replay
from jumpfilter.node import Estimator
from jumpfilter.sim import simulate
from support import deviations, random_model

SHAPE = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])


def moving(transition, levels=(0.001, 4), **keys):
    modes = [{"Q": level * SHAPE} for level in levels]
    plain = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "R": 1, "initial_covariance": np.eye(2)}
    return make_model(**plain | keys, outputs=["z"], transition=transition, mode=modes)


def level(transition=((0.98, 0.02), (0.98, 0.02)), **keys):
    modes = [{"name": "calm", "Q": 1e-4}, {"name": "jump", "Q": 100}]
    plain = {"A": 1, "C": 1, "R": 1, "initial_covariance": 1}
    return make_model(**plain | keys, outputs=["z"], transition=transition, mode=modes)


MODELS = {
    "long manoeuvres": moving([[0.98, 0.02], [0.1, 0.9]]),
    "short kicks": moving([[0.98, 0.02], [0.7, 0.3]]),
    "jumps": level(),
}


def smoothed(model, z, **options):
    frame = pd.DataFrame({"k": range(len(z)), "z": z})
    return replay(model, frame, infer_mode=True, smooth=True, **options)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def drawn(model, steps, seed):
    """The truth and its measurements, drawn as for the figures of the trial."""
    random = np.random.default_rng(seed)
    x, mode, truth, z = np.zeros(len(model.states)), 0, [], []
    for _ in range(steps):
        truth.append(x[0])
        z.append(x[0] + random.standard_normal())
        x = model.A[mode] @ x + random.multivariate_normal(0 * x, model.Q[mode])
        mode = random.choice(2, p=model.transition[mode])
    return np.array(truth), np.array(z)


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("name", MODELS)
def test_on_short_logs_both_are_near_the_sum_over_all_paths(name):
    """The logs manoeuvre far more than the models expect. The merging may cost a tenth in RMS."""
    model = MODELS[name]
    misses = {"smoother": [], "filter": []}
    for seed in range(12):
        _, z = drawn(replace(model, transition=np.array([[0.7, 0.3], [0.5, 0.5]])), 7, seed)
        ours = smoothed(model, z)
        x, P, _ = reference.over_all_paths(model, z[:, None])
        misses["smoother"].append([ours.smooth - x, ours.smooth_sd - deviations(P)] / deviations(P))
        sd = deviations(P)[-1]
        misses["filter"].append([ours.x[-1] - x[-1], ours.sd[-1] - sd] / sd)
    for each in misses.values():
        of_x, of_sd = np.swapaxes(each, 0, 1)
        assert np.hypot(1, rms(of_x)) < 1.1
        assert np.hypot(1, rms(of_sd)) < 1.1


def test_the_smoother_is_the_filter_on_pairs_that_keeps_the_old_state():
    model = random_model(0, 3, S=None)
    _, _, ys, us = reference.simulate(model, 25, 0)
    zeros = np.zeros((3, 3))
    keeping = make_model(
        A=[np.block([[A, zeros], [zeros, np.eye(3)]]) for A in model.A],
        Q=[np.block([[Q, zeros], [zeros, zeros]]) for Q in model.Q],
        C=np.concatenate([model.C, 0 * model.C], axis=2),
        R=model.R,
        transition=model.transition,
        initial_mode=model.initial_mode,
        initial_state=np.tile(model.initial_state, 2),
        initial_covariance=np.tile(model.initial_covariance, (2, 2)),
    )
    x, P, *_ = reference.gpb2(keeping, [None] * 25, ys, us)
    ours = replay(model, frame_of(model, ys), infer_mode=True, smooth=True)
    np.testing.assert_allclose(ours.smooth[0], x[-1, 3:], atol=1e-10)
    np.testing.assert_allclose(ours.smooth_sd[0], deviations(P)[-1, 3:], atol=1e-10)


def test_two_steps_need_no_merging_and_so_are_exact():
    model = random_model(0, 3, S=None)
    ys = np.random.default_rng(0).normal(size=(2, 2))
    ours = replay(model, frame_of(model, ys), infer_mode=True, smooth=True)
    x, P, _ = reference.over_all_paths(model, ys)
    np.testing.assert_allclose(ours.smooth, x, atol=1e-10)
    np.testing.assert_allclose(ours.smooth_sd, deviations(P), atol=1e-10)


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize(
    ("name", "filtered", "with_lag"),
    [("long manoeuvres", 0.715, 0.439), ("short kicks", 0.690, 0.408), ("jumps", 0.386, 0.278)],
)
def test_both_are_as_good_as_a_trial_with_a_lag_of_12_steps(name, filtered, with_lag):
    truth, z = drawn(MODELS[name], 5000, seed=1)
    ours = smoothed(MODELS[name], z)
    assert rms(ours.x[:, 0] - truth) == pytest.approx(filtered, rel=0.02)
    errors = ours.smooth[:, 0] - truth
    assert rms(errors) < 1.1 * with_lag
    assert np.mean(np.abs(errors) > 4 * ours.smooth_sd[:, 0]) < 0.005


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("name", MODELS)
def test_the_filter_is_no_worse_than_filterpys_imm(name):
    """There the first step has no motion of its own, so a part in a thousand is left to chance."""
    kalman = pytest.importorskip("filterpy.kalman")
    model = MODELS[name]
    truth, z = drawn(model, 5000, seed=1)
    filters = [kalman.KalmanFilter(len(model.states), 1) for _ in model.modes]
    for each, A, C, Q in zip(filters, model.A, model.C, model.Q, strict=True):
        each.F, each.H, each.Q = A, C, Q
    imm = kalman.IMMEstimator(filters, model.initial_mode, model.transition)
    theirs = []
    for value in z:
        imm.update(value)
        theirs.append(imm.x[0, 0])
        imm.predict()
    ours = Estimator(model, infer_mode=True).run(None, z).x[:, 0]
    assert rms(ours - truth) <= 1.001 * rms(theirs - truth)


def test_a_jump_is_followed_at_once_and_passes_the_gate():
    z = [0.0] * 20 + [20.0] * 5
    ours = smoothed(level(), z, gate=5)
    assert not any("rejected" in flags for flags in ours.flags)
    assert ours.x[20, 0] == pytest.approx(19.8, abs=0.01)
    assert ours.smooth[:, 0] == pytest.approx(z, abs=0.1)


def test_a_reported_mode_still_lets_the_measurement_show_the_last_motion():
    ours = Estimator(level(), infer_mode=True).run([None] * 5 + ["calm"] * 2, [0] * 5 + [20] * 2)
    assert ours.x[5:, 0] == pytest.approx([19.8, 19.9], abs=0.01)


def test_modes_that_share_a_and_q_are_mixed_first_whatever_pushes_them():
    drawn = random_model(0, 3, q=1, shifts=True)
    model = replace(drawn, A=drawn.A[[0] * 3], Q=drawn.Q[[0] * 3], S=0 * drawn.S)
    _, _, ys, us = reference.simulate(model, 30, 0)
    x, *_ = reference.gpb2(model, [None] * 30, ys, us, mixes_first=True)
    np.testing.assert_allclose(Estimator(model, infer_mode=True).run(None, ys, us).x, x, atol=1e-9)


def test_a_sudden_stop_is_smoothed_as_if_its_step_were_known():
    model = moving([[0.99, 0.01], [0.5, 0.5]], (0.001, 100), initial_covariance=100 * np.eye(2))
    z = 10 * np.minimum(np.arange(60.0), 30)
    assert smoothed(model, z).smooth[:, 0] == pytest.approx(z, abs=0.5)


def test_a_sensors_nis_is_the_likeliest_pairs_and_not_the_least():
    sensors = [{"name": "fix", "outputs": ["z"]}]
    noises = [{"R": 1}, {"R": 400}]
    model = make_model(
        A=1, C=1, Q=0.01, initial_covariance=1, outputs=["z"], sensor=sensors, mode=noises,
        transition=[[0.998, 0.002], [0.02, 0.98]], initial_mode=[1, 0],
    )  # fmt: skip
    frame = simulate(model, 600, seed=1).to_frame().drop(columns="mode")
    report = replay(model, frame, infer_mode=True).report
    assert report["sensors"]["fix"]["nis"] == pytest.approx(1, abs=0.2)
    assert report["fits"]


@pytest.mark.once
@pytest.mark.parametrize("name", MODELS)
def test_the_right_model_fits_and_one_with_too_little_noise_does_not(name):
    model = MODELS[name]
    _, z = drawn(model, 2000, seed=0)
    frame = pd.DataFrame({"k": range(2000), "z": z})
    assert replay(model, frame, infer_mode=True).report["fits"]
    too_sure = replace(model, Q=model.Q / 100, R=model.R / 100)
    assert replay(too_sure, frame, infer_mode=True).report["fits"] is False


def rough(model, steps, seed):
    """With inputs, gaps, missing values, an outlier and some reports' own sd."""
    modes, _, ys, us = reference.simulate(model, steps, seed)
    random = np.random.default_rng(seed)
    ys[random.random(ys.shape) < 0.1] = np.nan
    ys[steps // 2] += 1000
    frame = frame_of(model, ys, us, mode=modes)
    frame["y1_sd"] = np.where(random.random(steps) < 0.1, 0.5, np.nan)
    frame["k"] = np.cumsum(1 + 3 * (random.random(steps) < 0.1))
    return frame


@pytest.mark.parametrize("piece_numbers", [1, 1000, 10**6])
def test_modes_that_are_all_alike_give_the_ordinary_smoother(monkeypatch, piece_numbers):
    monkeypatch.setattr(pair_pass, "_PIECE_NUMBERS", piece_numbers)
    one = random_model(0, 1, q=1, shifts=True)
    keys = ("A", "B", "C", "D", "Q", "R", "S", "state_offset", "output_offset")
    alike = random_model(0, 2, q=1, shifts=True)
    alike = replace(alike, **{key: getattr(one, key)[[0, 0]] for key in keys})
    alike = replace(alike, initial_state=one.initial_state)
    frame = rough(one, 40, 0).drop(columns="mode")
    options = {"smooth": True, "gate": 5, "sd": {"y1": "y1_sd"}}
    plain = replay(one, frame, **options)
    ours = replay(alike, frame, infer_mode=True, **options)
    np.testing.assert_allclose(ours.smooth, plain.smooth, atol=1e-9)
    np.testing.assert_allclose(ours.smooth_sd, plain.smooth_sd, atol=1e-9)


def test_one_hidden_mode_at_the_end_leaves_the_earlier_rows_as_they_were():
    model = random_model(0, 4, q=1, partial=True, shifts=True)
    modes, _, ys, us = reference.simulate(model, 40, 0)
    frame = frame_of(model, ys, us, mode=modes)
    known = replay(model, frame, smooth=True)
    frame.loc[40] = {"k": 40, "mode": None, **dict.fromkeys(model.inputs, 0.0)}
    ours = replay(model, frame, infer_mode=True, smooth=True)
    np.testing.assert_allclose(ours.smooth[:40], known.smooth, atol=1e-9)
    np.testing.assert_allclose(ours.smooth_sd[:40], known.smooth_sd, atol=1e-9)


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("seed", range(3))
def test_its_sd_is_honest_with_gaps_a_wide_prior_and_states_of_unlike_size(seed):
    scale = np.diag([1e4, 1e-3])
    plain = MODELS["short kicks"]
    model = replace(
        plain,
        A=scale @ plain.A @ np.linalg.inv(scale),
        C=plain.C @ np.linalg.inv(scale),
        Q=scale @ plain.Q @ scale,
        initial_covariance=1e6 * scale @ scale,
    )
    log = simulate(model, 6000, seed=seed)
    kept = np.random.default_rng(seed).random(6000) < 0.6
    ours = replay(model, log.to_frame().drop(columns="mode")[kept], infer_mode=True, smooth=True)
    errors = ours.smooth - log.truth[ours.k]
    assert np.sqrt(np.mean(errors**2, 0) / np.mean(ours.smooth_sd**2, 0)) == pytest.approx(
        1, abs=0.25
    )
    assert rms(errors[:, 0]) < 0.7 * rms((ours.x - log.truth[ours.k])[:, 0])


@pytest.mark.long
@pytest.mark.once
def test_equations_and_angles_are_smoothed_with_inferred_modes_too():
    modes = [{"name": "usual"}, {"name": "skidding", "process_sd": {"heading": 0.3}}]
    model = cart(mode=modes, transition=[[0.99, 0.01], [0.5, 0.5]], initial_mode=[1, 0])
    scores = []
    for seed in range(20):
        log = simulate(model, 80, seed=seed, u=cart_log(80)[2])
        ours = replay(model, log.to_frame().drop(columns="mode"), infer_mode=True, smooth=True)
        known = replay(model, log.to_frame(), smooth=True)
        scores.append([wrap(each.smooth - log.truth) / each.smooth_sd for each in (ours, known)])
        assert (ours.smooth_sd.mean(axis=0) < ours.sd.mean(axis=0)).all()
    inferred, told = np.swapaxes(scores, 0, 1)
    assert rms(inferred) == pytest.approx(rms(told), rel=0.1)


@pytest.mark.once
@pytest.mark.parametrize("smooth", [False, True])
def test_the_plot_shows_a_jump_at_the_step_that_made_it(smooth):
    pytest.importorskip("matplotlib")
    frame = pd.DataFrame({"k": range(20), "z": [0.0] * 10 + [20.0] * 10})
    ours = replay(level(), frame, infer_mode=True, smooth=smooth)
    assert ours.probabilities[1:, 1].max() < 0.03
    _, band = ours.plot().axes[-1].collections
    (outline,) = band.get_paths()
    assert outline.vertices[outline.vertices[:, 1] > 1.4, 0].mean() == pytest.approx(9, abs=0.2)


CONTINUOUS = """continuous = true
dt = 1.0
A = 0
C = 1
R = 1
initial_covariance = 1
transition = {transition}
"""


def at_dt(tmp_path, transition, dt):
    path = tmp_path / "model.toml"
    modes = "".join(f"[[mode]]\nQ = {1 + j}\n" for j in range(len(transition)))
    path.write_text(CONTINUOUS.format(transition=np.asarray(transition).tolist()) + modes)
    return load_model(path, dt=dt)


@pytest.mark.once
def test_another_dt_keeps_the_rates_of_the_jumps(tmp_path):
    sticky = np.array([[0.98, 0.02], [0.1, 0.9]])
    fine = at_dt(tmp_path, sticky, 0.01)
    np.testing.assert_allclose(np.linalg.matrix_power(fine.transition, 100), sticky, atol=1e-12)
    np.testing.assert_allclose(at_dt(tmp_path, sticky, 3).transition, sticky @ sticky @ sticky)
    frame = pd.DataFrame({"t": np.arange(20.0), "y1": 0.0})
    again = replay(at_dt(tmp_path, sticky, None), frame, dt=0.01, infer_mode=True).model
    np.testing.assert_array_equal(again.transition, fine.transition)

    afresh = np.array([[0.9, 0.1], [0.9, 0.1]])
    np.testing.assert_array_equal(at_dt(tmp_path, afresh, 0.01).transition, afresh)
    both = at_dt(tmp_path, np.kron(sticky, afresh), 0.01).transition
    np.testing.assert_allclose(both, np.kron(fine.transition, afresh), atol=1e-12)


@pytest.mark.once
def test_where_no_chain_has_those_rates_the_matrix_is_kept_with_a_note(tmp_path):
    in_turn = [[0.1, 0.9], [0.9, 0.1]]
    with pytest.warns(UserWarning, match="is kept, and each mode lasts 0.5 times as long"):
        assert at_dt(tmp_path, in_turn, 0.5).transition.tolist() == in_turn
