"""When a rejected sensor is believed again, and when an estimate says that it is doubtful."""

import pickle

import numpy as np
import pytest
from jumpfilter.gains_store import compile_table, make_model
from jumpfilter.node import Estimator
from support import FIXTURES

DT = 0.02
STEPS = 1000
FAULT = 400  # the step at which one begins
NOTICE = 25  # steps in half a second
RECOVERY = 250  # steps in 5 s
# Of each sensor: the state that it measures, its sd, and the steps between its reports.
SENSORS = {
    "gnss": ("p", 0.02, 10),
    "baro": ("h", 0.3, 2),
    "wheel": ("v", 0.05, 2),
    "lidar": ("p", 0.05, 5),
    "beacon": ("p", 5.0, 5),
}
STATES = ["p", "v", "h", "w"]
DENSITY = 4e-3  # of the accelerometer's noise


def vehicle(*names, **keys):
    """An accelerometer drives its position and its height."""
    states, sds, periods = zip(*(SENSORS[name] for name in names), strict=True)
    return make_model(
        continuous=True,
        dt=DT,
        states=STATES,
        inputs=["ax", "az"],
        outputs=names,
        A=np.kron(np.eye(2), [[0, 1], [0, 0]]),
        B=np.kron(np.eye(2), [[0], [1]]),
        C=np.eye(4)[[STATES.index(state) for state in states]],
        Q=np.diag([0, DENSITY, 0, DENSITY]),
        R=np.diag(np.square(sds)),
        initial_covariance=np.diag([100, 25, 100, 4]),
        sensor=[
            {"name": name, "outputs": [name], "rate": 1 / (period * DT)}
            for name, period in zip(names, periods, strict=True)
        ],
        **keys,
    )


class Drive:
    """A vehicle that weaves. `jump` is added to its state at the step FAULT."""

    def __init__(self, model, start=(0, 10, 0, 0), jump=(0, 0, 0, 0), seed=0):
        self.model = model
        self.random = np.random.default_rng(seed)
        t = DT * np.arange(STEPS)
        pushes = np.column_stack([2 * np.cos(1.3 * t), np.cos(0.9 * t)])
        self.x = np.zeros((STEPS, 4))
        self.x[0] = start
        for k in range(1, STEPS):
            self.x[k] = model.A[0] @ self.x[k - 1] + model.B[0] @ pushes[k - 1]
            self.x[k] += np.multiply(jump, k == FAULT)
        self.us = pushes + self.random.normal(size=pushes.shape) * np.sqrt(DENSITY / DT)
        self.ys = self.x @ model.C[0].T
        for output, name in enumerate(model.outputs):
            _, sd, period = SENSORS[name]
            self.ys[:, output] += self.random.normal(size=STEPS) * sd
            self.ys[np.arange(STEPS) % period > 0, output] = np.nan

    def run(self, source=None, gate=5, **options):
        found = Estimator(source or self.model, gate, **options).run(None, self.ys, self.us)
        self.found = found
        self.errors = np.abs((found.x - self.x) / found.sd).max(axis=1)
        self.doubtful = np.array(["doubtful" in flags for flags in found.flags])
        self.believed = [k for k, flags in enumerate(found.flags) if "reacquired" in flags]
        return self

    def assert_the_contract(self, begins=FAULT, ends=FAULT):
        unnoticed = np.flatnonzero((self.errors > 6) & ~self.doubtful)
        assert [k for k in unnoticed if not begins <= k <= begins + NOTICE] == []
        assert not self.doubtful[:begins].any()
        assert not self.doubtful[ends + RECOVERY :].any()
        assert set(self.found.rejected[ends + RECOVERY :]) == {()}


@pytest.mark.long_in_numpy
def test_a_healthy_drive_raises_no_flag():
    assert set(Drive(vehicle("gnss", "baro", "wheel")).run().found.flags) == {()}


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("other", ["baro", "wheel", "beacon", "lidar"])
@pytest.mark.parametrize("jump", [(3, 0, 0, 0), (0, 4, 0, 0)], ids=["position", "velocity"])
def test_the_filter_follows_a_real_jump_whatever_else_is_accepted(other, jump):
    drive = Drive(vehicle("gnss", other), jump=jump).run()
    drive.assert_the_contract()
    assert drive.believed
    assert drive.found.sd[-1, 0] < 0.05


@pytest.mark.long_in_numpy
def test_states_that_the_jump_cannot_have_reached_are_left_as_they_were():
    model = vehicle("gnss", "baro")
    jumped, calm = Drive(model, jump=(50, 0, 0, 0)).run(), Drive(model).run()
    assert jumped.believed
    np.testing.assert_allclose(jumped.found.x[:, 2:], calm.found.x[:, 2:], atol=1e-9)
    np.testing.assert_allclose(jumped.found.sd[:, 2:], calm.found.sd[:, 2:], rtol=1e-9)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("way", ["table", "inferred"])
def test_a_table_and_a_bank_come_back_too(way):
    if way == "table":
        model = vehicle("gnss", "baro")
        drive = Drive(model, jump=(3, 4, 0, 0)).run(compile_table(model, memory=0))
        assert drive.found.source[FAULT - 1] == "table"
    else:
        modes = [{"name": "fix"}, {"name": "float", "R": np.diag([0.01, 0.09])}]
        model = vehicle("gnss", "baro", mode=modes, transition=[[0.99, 0.01], [0.01, 0.99]])
        drive = Drive(model, jump=(3, 4, 0, 0)).run(infer_mode=True)
    drive.assert_the_contract()


def test_against_the_prior_alone_a_few_reports_are_enough():
    drive = Drive(vehicle("gnss", "baro"), start=(500, 40, 0, 0)).run()
    assert drive.believed == [30]
    assert drive.doubtful[:30].all()
    drive.assert_the_contract(begins=0, ends=0)


def test_a_witness_keeps_a_biased_sensor_out_and_there_is_no_doubt():
    drive = Drive(vehicle("gnss", "lidar"))
    drive.ys[FAULT:, 0] += 3
    drive.run()
    assert (drive.believed, drive.doubtful.sum()) == ([], 0)
    assert drive.errors.max() < 6


@pytest.mark.long_in_numpy
def test_reports_that_disagree_with_each_other_are_not_believed():
    drive = Drive(vehicle("gnss", "baro"))
    drive.ys[FAULT:, 0] += drive.random.uniform(-1000, 1000, STEPS - FAULT)
    drive.run()
    assert drive.believed == []
    assert drive.doubtful[FAULT + NOTICE :].all()
    assert drive.errors.max() < 6


@pytest.mark.long_in_numpy
def test_stray_outliers_raise_no_doubt():
    drive = Drive(vehicle("gnss", "baro"))
    drive.ys[FAULT::50] += 100
    assert set(drive.run().found.flags) == {(), ("rejected",)}


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("other", ["baro", "lidar"])
@pytest.mark.parametrize("speed", [10, 0], ids=["fast", "slow"])
def test_a_stuck_sensor_is_not_believed_and_does_no_silent_harm(other, speed):
    heals = 700
    drive = Drive(vehicle("gnss", other), start=(0, speed, 0, 0))
    drive.ys[FAULT:heals:10, 0] = drive.ys[FAULT - 10, 0]
    drive.run().assert_the_contract(ends=heals)
    assert drive.believed == []
    assert set(drive.found.rejected[FAULT + 20 : heals : 10]) == {("gnss",)}


def level(sd, Q=1, **keys):
    sensors = [{"name": "gauge", "outputs": ["y"]}]
    return make_model(
        A=1,
        C=1,
        Q=Q,
        R=sd**2,
        initial_covariance=100,
        dt=0.1,
        outputs=["y"],
        sensor=sensors,
        **keys,
    )


def test_a_sensor_that_sticks_within_the_gate_makes_the_estimate_doubtful():
    random = np.random.default_rng(0)
    ys = random.normal(size=200).cumsum() + random.normal(size=200)
    ys[100:150] = ys[99]
    flags = Estimator(level(1)).run(None, ys).flags
    assert set(flags[:100]) == set(flags[175:]) == {()}
    assert set(flags[101:150]) == {("doubtful",)}


def test_the_filter_starts_again_from_a_stuck_sensor_that_it_has_followed():
    random = np.random.default_rng(0)
    ys = random.normal(size=200).cumsum() + random.normal(size=200)
    ys[100:150] = ys[99]
    flags = Estimator(level(1), gate=5).run(None, ys).flags
    assert [k for k in range(200) if "reacquired" in flags[k]] == [150]


def test_a_spring_that_is_sampled_slowly_comes_back():
    """Its innovations swing through a radian from one report to the next."""
    model = make_model(
        continuous=True,
        dt=0.1,
        A=[[0, 1], [-25, 0]],
        C=[[1, 0]],
        Q=np.diag([0, 1e-4]),
        R=0.01,
        initial_covariance=np.eye(2),
        outputs=["y"],
        sensor=[{"name": "gauge", "outputs": ["y"], "rate": 5}],
    )
    t = 0.2 * np.arange(100)
    ys = 50 * np.cos(5 * t) * (t > 10) + 0.1 * np.random.default_rng(0).normal(size=100)
    found = Estimator(model, gate=5).run(None, ys, t=t)
    assert set(found.flags[51 + 25 :]) == {()}


def test_an_error_that_swings_through_the_gate_stays_doubtful_and_is_soon_believed():
    """Every tenth report passes, as the spring goes through its middle."""
    model = make_model(
        continuous=True,
        dt=0.05,
        A=[[0, 1], [-((2 * np.pi) ** 2), 0]],
        C=[[1, 0]],
        Q=np.diag([0, 1e-4]),
        R=0.01,
        initial_covariance=np.eye(2),
        outputs=["y"],
        sensor=[{"name": "gauge", "outputs": ["y"]}],
    )
    t = 0.05 * np.arange(300)
    ys = 50 * np.sin(2 * np.pi * t) * (t > 10) + 0.1 * np.random.default_rng(0).normal(size=300)
    flags = Estimator(model, gate=5).run(None, ys).flags
    (believed,) = [k for k in range(300) if "reacquired" in flags[k]]
    assert believed < 220
    assert all("doubtful" in each for each in flags[203:believed])
    assert set(flags[230:]) == {()}


def pair_and_witness(**keys):
    """Two positions that wander. One sensor gives both, and another gives the second again."""
    sensors = [{"name": "pair", "outputs": ["a", "b"]}, {"name": "other", "outputs": ["c"]}]
    given = {
        "A": np.eye(2),
        "C": [[1, 0], [0, 1], [0, 1]],
        "Q": 0.1 * np.eye(2),
        "R": np.eye(3),
        "initial_covariance": np.eye(2),
        "outputs": ["a", "b", "c"],
        "dt": 0.1,
        "sensor": sensors,
    }
    return make_model(**given | keys), np.random.default_rng(0).normal(size=(100, 3))


def test_a_sensor_that_is_believed_anew_must_fit_thrice_however_many_outputs_it_has():
    model, ys = pair_and_witness()
    ys[50:, 0] += 100
    flags = Estimator(model, gate=5).run(None, ys).flags
    (believed,) = [k for k in range(100) if "reacquired" in flags[k]]
    assert ["doubtful" in each for each in flags[believed:][:4]] == [True, True, True, False]


def test_a_report_from_the_step_of_a_jump_is_no_witness_against_it():
    model, ys = pair_and_witness()
    ys[50:, 1] += 100
    ys[51:, 2] = np.nan
    flags = Estimator(model, gate=5).run(None, ys).flags
    assert all("doubtful" in each for each in flags[52:60])


def test_a_witness_of_one_output_does_not_mend_what_a_stuck_sensor_did_to_another():
    model, ys = pair_and_witness()
    ys[40:, :2] = ys[39, :2]
    ys[50:, 2] += 0.5 * np.arange(50)
    found = Estimator(model, gate=5).run(None, ys)
    assert found.rejected[-1] == ("pair",)
    assert all("doubtful" in flags for flags in found.flags[42:])


def test_an_outlier_that_ends_a_stuck_sensors_repeats_is_not_believed_against_a_witness():
    model, ys = pair_and_witness()
    ys[40:50, :2] = ys[39, :2]
    ys[50, 1] += 1000
    assert abs(Estimator(model, gate=5).run(None, ys).x).max() < 5


def test_a_witness_that_may_have_been_sampled_just_before_a_jump_clears_no_doubt():
    sensors = [{"name": name, "outputs": [name], "rate": 0.5} for name in "ab"]
    matrices = {"A": [[1]], "C": [[1], [1]], "Q": [[0.01]], "R": np.eye(2)}
    model = make_model(dt=1, initial_sd={"x1": 1}, outputs=["a", "b"], sensor=sensors, **matrices)
    ys = np.random.default_rng(0).normal(size=(22, 2))
    ys[1::2] = np.nan
    ys[20, 0] += 1000
    found = Estimator(model, gate=5).run(None, ys)
    assert [k for k, flags in enumerate(found.flags) if "doubtful" in flags] == [20, 21]


def test_a_stuck_sensor_without_a_witness_casts_doubt_at_its_first_rejection():
    ys = np.random.default_rng(0).normal(size=60)
    ys[50:] = 4
    flags = Estimator(level(1, Q=0.01), gate=6).run(None, ys).flags
    assert flags[52] == ("rejected", "doubtful")


def test_a_witness_of_an_output_that_fits_does_not_deny_the_one_that_fails():
    sensors = [{"name": "pair", "outputs": ["a", "b"]}, {"name": "fine", "outputs": ["c"]}]
    model = make_model(
        A=np.eye(2),
        C=[[1, 0], [0, 1], [0, 1]],
        Q=1e-4 * np.eye(2),
        R=np.diag([1, 1, 1e-4]),
        initial_covariance=np.eye(2),
        outputs=["a", "b", "c"],
        dt=0.1,
        sensor=sensors,
    )
    ys = np.random.default_rng(0).normal(size=(100, 3)) * [1, 1, 1e-2]
    ys[50:, 0] += 100
    found = Estimator(model, gate=5).run(None, ys)
    assert all("doubtful" in flags for flags in found.flags[52:61])
    assert found.x[-1, 0] == pytest.approx(100, abs=1)


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("kind", ["encoder at rest", "wheel at 0", "sent thrice"])
def test_a_healthy_sensor_may_repeat_itself(kind):
    slowing = np.maximum(10 - 0.1 * np.arange(300), 0) ** 2 / 10
    noise = np.random.default_rng(0).normal(size=300) * 0.3
    ys = {
        "encoder at rest": np.rint(slowing + 7),
        "wheel at 0": (slowing + noise) * (slowing > 0),
        "sent thrice": np.repeat((slowing + noise)[::3], 3),
    }
    assert set(Estimator(level(0.3), gate=5).run(None, ys[kind]).flags[10:]) == {()}


@pytest.mark.long_in_numpy
@pytest.mark.parametrize("listed", [True, False])
def test_without_a_gate_a_jump_is_doubtful_until_the_filter_has_followed(listed):
    sensors = [{"name": "gauge", "outputs": ["y"]}] if listed else []
    keys = {"A": 1, "C": 1, "Q": 0.01, "R": 1, "initial_covariance": 1, "outputs": ["y"]}
    model = make_model(**keys, sensor=sensors)
    truth = 30.0 * (np.arange(300) >= 100)
    ys = truth + np.random.default_rng(0).normal(size=300)
    found, stepped = Estimator(model).run(None, ys), Estimator(model)
    doubtful = np.array(["doubtful" in flags for flags in found.flags])
    assert doubtful[np.abs(found.x[:, 0] - truth) > 6 * found.sd[:, 0]].all()
    assert not doubtful[:100].any()
    assert not doubtful[170:].any()
    assert [stepped.step(None, y).flags for y in ys] == list(found.flags)


@pytest.mark.parametrize("name", ["plain", "sensors"])
def test_an_estimator_that_an_earlier_release_pickled_goes_on(name):
    estimator, y, x = pickle.loads((FIXTURES / f"estimator_{name}.pickle").read_bytes())
    estimate = estimator.step(None, y)
    assert "reacquired" in estimate.flags
    np.testing.assert_allclose(estimate.x[0], x, rtol=1e-3)
