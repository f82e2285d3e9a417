"""Which source an alarm names, and when it ends."""

import numpy as np
import pytest
from feeding import Feed
from jumpfilter.gains_store import make_model
from jumpfilter.node.stream.blame import Blame
from jumpfilter.node.stream.health import explained
from vehicle import MODEL, Drive, changed, messages, silenced, stepped, with_imu

pytestmark = pytest.mark.once


def assign(blame=None, doubts=None, doubts_a_clock=False, **alarms):
    """The alarms as a status lists them."""
    by_source = {"gnss": [], "baro": [], "imu": [], "input": []} | alarms
    named, unnamed = (blame or Blame(MODEL)).assign(by_source, doubts or {}, doubts_a_clock)
    return unnamed + [f"{word}:{name}" for name, words in named.items() for word in words]


def test_a_doubt_names_its_sensor_once_unless_the_filter_is_lost():
    assert assign(doubts={"gnss": "rejected"}, gnss=["rejected"]) == ["rejected:gnss"]
    assert assign(doubts={"gnss": "lost_track", "baro": "lost_track"}) == ["lost_track"]
    assert assign(doubts={"all": "rejected"}) == ["rejected"]


@pytest.mark.parametrize("culprit", ["stuck:baro", "stuck:imu", "silent:imu", "silent:input"])
def test_a_fault_that_misleads_the_filter_excuses_the_sensors_that_notice(culprit):
    word, name = culprit.split(":")
    found = assign(gnss=["rejected", "nis", "crowded"], **{name: [word]})
    assert found == ["crowded:gnss", culprit]


def test_the_silence_of_an_output_excuses_nobody():
    assert assign(gnss=["nis"], baro=["silent"]) == ["nis:gnss", "silent:baro"]


def test_a_clock_in_doubt_excuses_all():
    assert assign(doubts_a_clock=True, gnss=["nis"], baro=["clock", "nis"]) == ["clock:baro"]


def test_the_excuse_outlasts_the_fault_until_the_estimates_are_sound():
    blame = Blame(MODEL)
    assign(blame, imu=["silent"])
    assert assign(blame, doubts={"gnss": "rejected"}) == ["lost_track"]
    blame.forget()
    assert assign(blame, doubts={"gnss": "rejected"}) == ["rejected:gnss"]


@pytest.mark.parametrize("alarm", ["lost_track", "rejected", "stuck:gnss", "silent:input"])
def test_each_has_its_advice(alarm):
    assert len(explained(alarm).split()) > 4


def test_the_misfit_that_a_jump_left_ends_with_the_doubt():
    sent = changed(messages(6), lambda each: {"values": [each.values[0] + 5]}, ["gnss"], 1)
    drive = Drive(sent)
    assert ("rejected:gnss" in drive.alarms, drive.last_alarms) == (True, [])


def test_the_wide_covariance_of_a_silence_is_no_misfit():
    drive = Drive(silenced(messages(9), 1, 7.5, ["imu"]), with_imu(silent_sd=[300, 300]))
    assert drive.alarms == {"silent:imu"}


@pytest.mark.long
def test_a_source_whose_stamps_are_behind_is_not_silent():
    assert Drive(stepped(messages(3), -1.5, 0, ["baro"])).last_alarms == ["clock:baro"]


@pytest.mark.parametrize(("noisy", "alarms"), [(12, []), (40, ["nis:gauge"])])
def test_a_misfit_raises_its_alarm_only_while_it_goes_on(noisy, alarms):
    sensors = [{"name": "gauge", "outputs": ["y"]}]
    keys = {"A": 1, "C": 1, "Q": 1e-9, "R": 1, "initial_covariance": 1e-9}
    feed = Feed(make_model(**keys, dt=0.1, outputs=["y"], sensor=sensors))
    sizes = np.where(np.arange(40) < noisy, 2.64 if noisy < 40 else 1.9, 1.0)
    for k, size in enumerate(sizes.tolist()):
        feed.send(sensor="gauge", y=[size * (-1) ** k], k=k)
    assert feed.status()["alarms"] == alarms


def test_the_strain_that_a_lost_track_leaves_blames_no_sensor_until_its_own_nis_does():
    model = make_model(A=[[1]], C=[[1]], Q=[[1]], R=[[1]], initial_covariance=[[1]])
    blame = Blame(model)

    def alarms(own, reason):
        return blame.assign({"gnss": own}, {"gnss": reason}, doubts_a_clock=False)

    assert alarms([], "nis") == ({"gnss": ["nis"]}, [])
    assert alarms([], "lost_track") == alarms([], "nis") == ({"gnss": []}, ["lost_track"])
    assert alarms(["nis"], "nis") == ({"gnss": ["nis"]}, [])
