"""The keys of a sensor that gives inputs, and a negative delay."""

import numpy as np
import pytest
from jumpfilter.gains_store import (
    InputError,
    compile_table,
    load_model,
    load_table,
    make_model,
    save_model,
    save_table,
)
from jumpfilter.node import Estimator

GPS = {"name": "gps", "outputs": ["fix"], "rate": 5, "delay": -0.2}
IMU = {"name": "imu", "inputs": ["ay", "ax"], "rate": 200, "loss": 0.1, "silent_sd": [3, 2]}


def cart(*sensors):
    return make_model(
        continuous=True,
        dt=0.1,
        outputs=["fix"],
        inputs=["ax", "thrust", "ay"],
        A=[[0, 1], [0, 0]],
        B=[[0, 0, 0], [1, 2, 3]],
        C=[[1, 0]],
        Q=[[0, 0], [0, 1]],
        R=1,
        initial_covariance=np.eye(2),
        sensor=list(sensors),
    )


@pytest.mark.once
@pytest.mark.parametrize("name", ["model.toml", "model.json"])
def test_they_read_back_from_a_file(name, tmp_path):
    save_model(cart(IMU, GPS), tmp_path / name)
    model = load_model(tmp_path / name)
    gps, imu = model.sensors
    assert (imu.inputs, imu.outputs, imu.silent_sd, gps.delay) == (("ay", "ax"), (), (3, 2), -0.2)
    assert model.sensor_inputs("imu") == (2, 0)
    assert model.commands == (1,)


@pytest.mark.parametrize("sensors", [(IMU, GPS), (GPS, IMU)], ids=["first", "last"])
def test_they_change_no_gain_of_a_table(sensors, tmp_path):
    save_table(compile_table(cart(*sensors), memory=1), tmp_path / "cart.gains")
    table = load_table(tmp_path / "cart.gains")
    plain = compile_table(cart(GPS), memory=1)
    assert table.model.sensors == cart(*sensors).sensors
    ys = np.where(np.arange(60) % 2, np.nan, 1.0)[:, None]
    ours, theirs = (
        Estimator(each, gate=5).run(None, ys, np.ones((60, 3))) for each in (table, plain)
    )
    assert ours.source[-1] == "table"
    np.testing.assert_array_equal(ours.x, theirs.x)


@pytest.mark.once
def test_one_silent_sd_serves_all_inputs():
    assert cart(IMU | {"silent_sd": 4}, GPS).sensors[1].silent_sd == (4, 4)


@pytest.mark.once
@pytest.mark.parametrize(
    ("imu", "gps", "cause"),
    [
        ({"inputs": ["az"], "silent_sd": 1}, {}, "input 'az'"),
        ({}, {"inputs": ["ax"]}, "'ax' already belongs to sensor 'imu'"),
        ({"silent_sd": [1, 2, 3]}, {}, "silent_sd"),
        ({"silent_sd": [1, -2]}, {}, "silent_sd must be 0 to"),
        ({}, {"silent_sd": 1}, "silent_sd is for a sensor that gives inputs"),
        ({"gate": 5}, {}, "no gate judges an input"),
        ({"rate": 20_000}, {}, "more than 1,000 samples"),
        ({}, {"rate": 20, "inputs": ["thrust"]}, "more than one report"),
        ({}, {"delay": -1e4}, "delay is at most"),
        ({"inputs": [], "silent_sd": None}, {}, "outputs is missing"),
    ],
)
def test_a_bad_key_is_named(imu, gps, cause):
    with pytest.raises(InputError, match=cause):
        cart(IMU | imu, GPS | gps)
