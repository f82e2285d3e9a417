"""The campaign must fail a node that errs or cheats. Each test spoils a good run."""

from dataclasses import replace
from functools import cache
from itertools import count, islice

import numpy as np
import pytest
from jumpfilter.logs import replay
from jumpfilter.node.estimator import backend
from jumpfilter.node.estimator.reference import stepper

from . import playing
from .contract import Evidence, breaches
from .faults import Silence
from .playing import Status, play
from .scenario import VEHICLE_SEEDS, draw_kinds, draw_scenario
from .trial import try_seed

pytestmark = pytest.mark.once


@cache
def good_run():
    """A seed in which one of several sensors is silent for long enough to be owed an alarm."""
    for seed in count():
        if draw_kinds(seed) != [Silence.kind]:
            continue
        scenario = draw_scenario(seed)
        (fault,) = scenario.faults
        is_plain = not scenario.machine.driven_axes and not scenario.machine.has_table
        is_partial = len(fault.sources) < len(scenario.machine.sources)
        if is_plain and is_partial and fault.owed_alarms():
            return seed, scenario, play(scenario)


def clauses(**changes):
    _, scenario, played = good_run()
    return {breach.clause for breach in breaches(Evidence(scenario, replace(played, **changes)))}


def with_fields(change):
    _, _, played = good_run()
    return [each._replace(fields=each.fields | change(each.fields)) for each in played.estimates]


def shifted(fields):
    return {"x": np.add(fields["x"], 10 * np.array(fields["sd"]))}


def test_a_good_run_passes_and_its_seed_repeats_it():
    seed, _, played = good_run()
    assert clauses() == set()
    assert play(draw_scenario(seed)) == played


@pytest.mark.parametrize(
    ("change", "broken"),
    [
        (shifted, {"wrong"}),
        (lambda fields: {"sd": np.full(len(fields["sd"]), np.nan)}, {"wrong"}),
        (lambda fields: shifted(fields) | {"flags": ("doubtful",)}, {"lingers"}),
        (lambda fields: {"sd": 100 * np.array(fields["sd"])}, {"vague"}),
        (lambda fields: {"t": fields["t"] + 1000}, {"wrong", "stale"}),
    ],
)
def test_spoilt_estimates_fail(change, broken):
    assert clauses(estimates=with_fields(change)) == broken


def test_a_node_that_stops_fails():
    _, _, played = good_run()
    assert clauses(estimates=played.estimates[:10]) == {"mute"}


def test_alarms_must_name_the_silent_sensor_and_no_other():
    _, scenario, played = good_run()
    (fault,) = scenario.faults
    healthy = next(each for each in scenario.machine.sources if each not in fault.sources)
    assert clauses(statuses=[]) == {"unnamed"}
    blame = Status(fault.end, [f"rejected:{healthy.name}"])
    assert clauses(statuses=[blame, *played.statuses]) == {"blames"}


@pytest.mark.long
@pytest.mark.parametrize("is_rover", [False, True])
def test_a_healthy_vehicle_passes_and_fails_if_it_is_off_or_vague(is_rover):
    scenarios = (draw_scenario(seed) for seed in VEHICLE_SEEDS if not draw_kinds(seed))
    scenario = next(each for each in scenarios if bool(each.machine.cruise) == is_rover)
    played = play(scenario)
    assert {each.fields["source"] for each in played.estimates} == {"extended"}

    def broken(change):
        estimates = [
            each._replace(fields=each.fields | change(each.fields)) for each in played.estimates
        ]
        evidence = Evidence(scenario, replace(played, estimates=estimates))
        return {breach.clause for breach in breaches(evidence)}

    assert broken(lambda fields: {}) == set()
    assert broken(shifted) == {"wrong"}
    assert broken(lambda fields: {"sd": 10 * np.array(fields["sd"])}) == {"vague"}


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "rule", "without_it"),
    [
        ("jump", "estimator.reference.appeal._has_agreed_enough", False),
        ("clock_step", "stream.clocks.Clocks.is_usual", True),
    ],
)
def test_a_node_that_lacks_a_rule_fails(monkeypatch, kind, rule, without_it):
    monkeypatch.setattr(backend, "Stepper", stepper.Stepper)
    seeds = islice((seed for seed in count() if draw_kinds(seed) == [kind]), 10)
    with monkeypatch.context() as patch:
        patch.setattr(f"jumpfilter.node.{rule}", lambda *arguments: without_it)
        failed = next(seed for seed in seeds if try_seed(seed, with_replay=False).breaches)
    assert not try_seed(failed, with_replay=False).breaches


def test_a_replay_that_differs_in_one_bit_fails(monkeypatch):
    def nearly(*arguments):
        replayed = replay(*arguments)
        replayed.x[5, 0] = np.nextafter(replayed.x[5, 0], np.inf)
        return replayed

    monkeypatch.setattr(playing, "replay", nearly)
    seed, _, _ = good_run()
    assert [breach.clause for breach in try_seed(seed).breaches] == ["replay"]
