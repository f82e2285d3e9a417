"""`verify` on equations that are not affine, which it can only try in simulation."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from curved import cart
from jumpfilter.gains_store import InputError, certify, compile_table, make_model, save_model
from jumpfilter.node.estimator.backend import KERNEL
from jumpfilter.sim import verify
from jumpfilter.sim.checks.cells import CellMeans, judge
from support import EXAMPLES, example, long

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(KERNEL != "c", reason="the numpy path plays too few steps"),
]

FEW = 10_000


def scalar(motion="x", measurement="x", **keys):
    given = {
        "dt": 0.1,
        "states": ["x"],
        "initial_sd": {"x": 1},
        "process_sd": {"x": 0.01},
        "measurement_sd": {"y": 0.05},
        "motion": {"x": motion},
        "measurement": {"y": measurement},
    }
    return make_model(**given | keys)


@pytest.mark.long
@pytest.mark.parametrize("name", ["rover", "anchors", "battery", "navigator"])
def test_on_each_example_the_real_error_is_the_published_sd(name):
    result = verify(example(name), steps=300_000)
    trial = result.extended
    assert result.agrees
    assert trial.steps > 1000
    assert len(result.notes) == 1
    assert max(result.sd.overconfident.ratio, result.sd.cautious.ratio) < 1.25
    for state, rms in trial.rms.items():
        assert 1 / 1.25 < rms / trial.sd[state] < 1.25
        assert 1 / 1.25 < trial.ratio[state] < 1.25


@pytest.mark.long
def test_the_command_tries_a_model_or_its_file_and_gives_no_certificate(cli):
    save_model(scalar(measurement="x + sin(x) / 4"), "model.toml")
    cli("compile", "model.toml", "-o", "table")
    outcome = cli("verify", "model.toml", "--steps", FEW)
    assert outcome.status == 0
    assert "no certificate" in outcome.out
    assert "sd agrees with its real error" in outcome.out
    assert cli("verify", "table", "--steps", FEW).out == outcome.out
    cli("verify", "table", "--plot", "a.png").refused("affine")


def test_a_filter_that_settles_on_a_mirror_image_fails(cli):
    save_model(scalar(measurement="x^2", initial_state=[0.5]), "model.toml")
    outcome = cli("verify", "model.toml", "--steps", FEW, "--json")
    report = json.loads(outcome.out)
    assert outcome.status == 1
    assert not report["sd"]["honest"]
    # 31% of the prior is on the wrong side, and most of that is far enough to count.
    assert 0.15 < report["extended"]["unwarned"] / report["extended"]["runs"] < 0.4


@pytest.mark.long
def test_a_single_linearisation_is_overconfident_where_iterating_is_not():
    def tried(iterations):
        return verify(scalar(measurement="x + x^3 / 30", iterations=iterations), steps=FEW)

    assert tried(20).agrees
    textbook = tried(1)
    assert not textbook.agrees
    assert textbook.sd.overconfident.ratio > textbook.sd.overconfident.limit


@pytest.mark.long
@pytest.mark.parametrize("bend", ["", " + 1e-3 * sin(x)"])
def test_an_angle_that_spins_is_scored_on_the_circle(bend):
    result = verify(
        scalar(f"x + 1.57{bend}", angle_states=["x"], measurement_sd={"y": 0.3}), steps=FEW
    )
    assert result.agrees


@pytest.mark.long
def test_an_orbit_whose_steps_dwarf_its_noise_is_honest():
    model = make_model(
        continuous=True,
        dt=60,
        states=["x", "y", "vx", "vy"],
        initial_state={"x": 7e6, "vy": 7546},
        initial_sd={"x": 100, "y": 100, "vx": 1, "vy": 1},
        process_sd={"vx": 1e-6, "vy": 1e-6},
        measurement_sd={"east": 0.01, "north": 0.01},
        define={"pull": "3.986e14 / hypot(x, y)^3"},
        motion={"x": "vx", "y": "vy", "vx": "-pull * x", "vy": "-pull * y"},
        measurement={"east": "x", "north": "y"},
    )
    assert verify(model, steps=FEW).agrees


@pytest.mark.long
def test_a_plant_that_runs_away_is_stopped_before_rounding_counts_as_error():
    result = verify(scalar("1.5 * x + tanh(x) / 100"), steps=50_000)
    assert result.agrees
    assert result.extended.steps < 70
    assert "cut short" in result.notes[1]


@pytest.mark.long
def test_another_plant_is_reported_and_fails_nothing():
    model = scalar("sin(x)", initial_sd={"x": 0.1})
    noisier = scalar(
        "sin(x)", initial_sd={"x": 0.2}, process_sd={"x": 0.02}, measurement_sd={"y": 0.1}
    )
    result = verify(model, noisier, steps=FEW)
    assert result.agrees
    assert not result.sd.honest
    assert result.extended.ratio["x"] == pytest.approx(2, rel=0.1)
    with pytest.raises(InputError, match="in states; it must have the same names"):
        verify(model, cart())


@pytest.mark.parametrize(("spread", "honest"), [long(0.1, True), long(1.5, False)])
def test_a_linear_table_can_be_tried_on_the_equations_that_it_came_from(spread, honest):
    plant = scalar(measurement="sin(x)", initial_sd={"x": spread}, process_sd={"x": 0.005})
    assert verify(compile_table(plant.linearised()), plant, steps=FEW).sd.honest == honest


@pytest.mark.long
def test_modes_are_tried_known_and_hidden_and_those_never_met_are_named():
    model = scalar(
        "0.9 * x + sin(x) / 20 + u / 100",
        inputs=["u"],
        initial_mode=[1, 0, 0],
        transition=[[0.9, 0.1, 1e-12], [0.1, 0.9, 0], [1, 0, 0]],
        mode=[{"name": "clear"}, {"name": "noisy", "measurement_sd": {"y": 2}}, {"name": "rare"}],
    )
    result = verify(model, steps=50_000, infer_mode=True)
    inferred = result.inferred
    assert result.agrees
    assert result.sd.jumps == 2
    assert inferred.kalman_mse < inferred.mse < inferred.held_mse
    assert inferred.modes_right > 0.9
    assert "No run was ever in 'rare'" in result.notes[1]
    assert "no [manoeuvre] for 'u'" in result.notes[2]


@pytest.mark.long
def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    with ThreadPoolExecutor(2) as executor:
        shared = verify(cart(), steps=FEW, executor=executor)
    assert shared == verify(cart(), steps=FEW) != verify(cart(), steps=FEW, seed=1)


@pytest.mark.parametrize(
    ("ratio", "honest"), [(0.7, False), (0.82, True), (1.22, True), (1.4, False)]
)
def test_long_runs_that_agree_narrow_the_limit_to_near_its_bound(ratio, honest):
    means = ratio**2 * np.random.default_rng(0).chisquare(50, (256, 1, 1)) / 50
    tried = [CellMeans(np.array([8], np.int32), squares) for squares in means]
    assert judge(scalar(), tried, 1.25**2, 0, by_spread=True).honest == honest


def test_what_needs_gains_says_that_the_equations_are_not_affine(cli):
    cli("clusters", EXAMPLES / "rover.toml", "--memory", 1).refused("not affine")
    cli("export", EXAMPLES / "rover.toml", "-o", "out", "--table-only").refused("not affine")
    with pytest.raises(InputError, match=r"a certificate needs a linear model.*linearised"):
        certify(compile_table(example("rover")))
