"""`fit` on models of equations, and the form in which it writes any model."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from curved import bent, cart, cart_log, frame_of, nearly_affine
from jumpfilter.gains_store import load_model, make_model, save_model
from jumpfilter.logs import fit
from jumpfilter.logs.fitting.climbing import climb
from jumpfilter.logs.fitting.levels import scaled, written_noise
from jumpfilter.logs.fitting.rewriting import rewritten
from jumpfilter.logs.fitting.unknowns import Unknowns
from jumpfilter.logs.track import Track
from jumpfilter.sim import simulate
from support import example, random_model

pytestmark = pytest.mark.once

TWO_MODES = {"transition": [[0.9, 0.1], [0.2, 0.8]]}
PAIR = {"states": ["a", "b"], "outputs": ["y", "z"], "initial_sd": {"a": 1, "b": 1}, "dt": 0.5}
SEEN = PAIR | {"C": np.eye(2), "R": np.eye(2)}
FORMS = {
    "matrices": lambda: random_model(0, q=1, partial=True, shifts=True),
    "with no keys": lambda: replace(bent(continuous=True)),
    "affine": lambda: nearly_affine(0),
    "discrete": bent,
    "continuous": lambda: bent(continuous=True),
    "navigator": lambda: example("navigator"),
    "battery": lambda: example("battery"),
    "drone": lambda: example("drone"),
    "the paper's letters": lambda: example("paper"),
    "continuous matrices": lambda: make_model(
        **SEEN,
        continuous=True,
        A=-np.eye(2),
        Q=np.diag([1, 2]),
        mode=[{}, {"G": np.eye(2)}],
        **TWO_MODES,
    ),
    "tables over matrices": lambda: make_model(
        **PAIR | TWO_MODES,
        A=np.eye(2),
        measurement={"y": "hypot(a, 1)", "z": "b"},
        Q=np.diag([1, 2]),
        R=[[1, 0.5], [0.5, 1]],
        mode=[{"outputs": ["z"]}, {"process_sd": {"a": 3}, "measurement_sd": {"y": 4}}],
    ),
    # In these two, a step's Q mixes the noises that are written.
    "a phasor": lambda: make_model(**SEEN, continuous=True, A=[[0, 2], [-2, 0]], Q=np.eye(2)),
    "two wheels": lambda: make_model(
        **SEEN,
        inputs=["left", "right"],
        motion={"a": "a + left + right", "b": "b + left - right"},
        input_sd={"left": 1, "right": 1},
    ),
}


@pytest.mark.parametrize("split_q", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_file_has_the_fitted_noise_in_the_keys_that_were_given(form, split_q, tmp_path):
    model = FORMS[form]()
    modes = np.arange(100 * len(model.modes)) % len(model.modes)
    y = np.where(model.measured[modes], 0.0, np.nan)
    track = Track(*[None] * len(Track._fields))._replace(mode=modes, y=y, sd=y * np.nan)
    track = track._replace(run=0 * modes, k=np.arange(len(y)), idle_mode=modes)
    unknowns = Unknowns(model, track, split_q, infers=False)
    factors = unknowns.factors(np.random.default_rng(0).normal(size=len(unknowns.levels)))
    save_model(rewritten(model, factors, model.transition, model.sensors, {}), tmp_path / "m.toml")

    written = load_model(tmp_path / "m.toml")
    expected = scaled(model, factors)
    assert (written.sensors, written.modes) == (model.sensors, model.modes)
    sd = np.hstack([factors.states, factors.inputs])[..., None]
    np.testing.assert_allclose(written_noise(written), written_noise(model) * sd * sd.mT, 1e-9)
    for letter in "ABCRS" if model.moves_by_equations or split_q else "ABCQRS":
        np.testing.assert_allclose(getattr(written, letter), getattr(expected, letter), 1e-9, 1e-15)
    for field in ("process_noise", "input_variances") if model.equations else ():
        np.testing.assert_allclose(*(getattr(m.equations, field) for m in (written, expected)))
    for key in ("continuous", "motion", "measurement", "constants", "define"):
        if model.written and key in model.written:
            assert written.written[key] == model.written[key]


def misjudged_cart():
    """Its Q is 100 times the truth's, and its R a hundredth."""
    return cart(
        process_sd={"x": 0.1, "y": 0.1},
        input_sd={"speed": 1, "turn": 0.5},
        measurement_sd={"range": 0.01, "bearing": 0.002},
    )


@pytest.mark.long
def test_the_command_finds_the_noise_of_inputs_and_outputs_among_outliers(cli):
    _, ys, us = cart_log(2000)
    ys[7::50, 0] += 3
    save_model(misjudged_cart(), "cart.toml")
    frame_of(cart(), ys, us).to_csv("log.csv")
    report = cli("fit", "cart.toml", "log.csv", "-o", "fitted.toml", "--json").json
    for level, truth in zip(report["levels"], (0.01, 100, 100), strict=True):
        assert abs(np.log(level["value"] / truth)) < 3 * level["relative_error"] < 0.4
    keys = tomllib.loads(Path("fitted.toml").read_text())
    assert keys["motion"] == cart().written["motion"]
    assert keys["input_sd"] == pytest.approx({"speed": 0.1, "turn": 0.05}, rel=0.15)
    assert keys["measurement_sd"] == pytest.approx({"range": 0.1, "bearing": 0.02}, rel=0.06)
    assert cli("replay", "fitted.toml", "log.csv", "--gate", 4, "--json").json["fits"]


@pytest.mark.long
def test_modes_that_the_log_does_not_name_are_learnt():
    log = simulate(bent(), 2000, seed=0).to_frame().drop(columns="mode")
    fitted = fit(bent(transition=[[0.7, 0.3], [0.5, 0.5]]), log, infer_mode=True)
    misses = abs(fitted.model.transition - bent().transition)
    assert (misses < 3 * np.array(fitted.report["transition_error"])).all()
    assert misses.max() < 0.1


def test_a_small_jump_in_the_likelihood_is_not_taken_for_knowledge():
    ys = np.random.default_rng(0).normal(size=1000)
    ys /= np.sqrt(np.mean(ys**2))

    def terms(log_variance):
        rows = -(log_variance + ys**2 / np.exp(log_variance)) / 2
        rows[0] -= 0.1 * (log_variance[0] > 5e-5)
        return rows

    peak = climb(terms, np.zeros(1), has_jumps=True)
    assert peak.covariance[0, 0] == pytest.approx(2 / 1000, rel=0.2)
