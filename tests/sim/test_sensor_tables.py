"""Models with sensors: their files, tables and certificates, against simulation."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from jumpfilter.gains_store import (
    InputError,
    certify,
    compile_table,
    load_model,
    load_table,
    save_model,
    save_table,
)
from jumpfilter.node import Estimator
from jumpfilter.sim import simulate, verify
from support import FIXTURES, assert_same, example, rover, sensed, sensor_model

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("gps", "words"),
    [
        ({"outputs": ["speed"]}, "already belongs to sensor 'wheel'"),
        ({"outputs": ["fxi"]}, "did you mean 'fix'"),
        ({"rate": 50}, "make dt at most 0.02"),
        ({"loss": 5}, "loss must be a share"),
        ({"loss": 0.9, "burst": 2}, "burst is at least 9"),
        ({"delay": [1, 2]}, "delay must be"),
        ({"gate": "most"}, "gate must be"),
        ({"Q": 1}, "above the first"),
        ({"rat": 2}, "did you mean 'rate'"),
        ({"name": "input"}, "choose another"),
    ],
)
def test_a_wrong_sensor_is_refused_with_the_cause(gps, words):
    with pytest.raises(InputError, match=words):
        rover(gps=gps)


def test_sensors_noises_must_be_independent():
    with pytest.raises(InputError, match="make them one sensor"):
        rover(R=[[1, 0.1], [0.1, 1]])


@pytest.mark.parametrize("name", ["m.toml", "m.json"])
def test_a_saved_model_reads_back(tmp_path, name):
    model = sensor_model(0, pair={"burst": 2, "delay": 0.1, "gate": "99%", "patience": 0})
    save_model(model, tmp_path / name)
    assert_same(load_model(tmp_path / name), model)


def test_the_fixtures_with_sensors_open_whole(tmp_path):
    table = load_table(FIXTURES / "table-v2.gains")
    assert_same(table.model, load_model(FIXTURES / "model-v1-sensors.toml"))
    save_table(table, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (FIXTURES / "table-v2.gains").read_bytes()
    _, _, ys, us = sensed(table.model, 300, 0)
    ours, best = (Estimator(source).run(None, ys, us) for source in (table, table.model))
    assert np.mean(ours.source == "table") > 0.5
    assert np.abs((ours.x - best.x) / best.sd).max() < 1


@pytest.mark.long
@pytest.mark.parametrize("gps", [{"loss": 0.2}, {"loss": 0.2, "burst": 4}, {"rate": 3}], ids=str)
def test_the_plant_keeps_each_sensors_rate_and_loss(gps):
    model = rover(gps=gps)
    gaps = np.diff(np.flatnonzero(np.isfinite(simulate(model, 40_000).y[:, 1])))
    sensor = model.sensors[1]
    assert 20 / gaps.mean() == pytest.approx(sensor.rate * (1 - sensor.loss), rel=0.04)
    if sensor.loss:
        burst = (gaps[gaps > 10] / 10 - 1).mean()
        assert burst == pytest.approx(sensor.burst or 1.25, rel=0.2)


@pytest.mark.long
def test_the_drone_is_on_its_table_at_any_offset_with_the_error_predicted():
    table, errors = compile_table(model := example("drone")), []
    for offset in range(4):
        _, _, ys, _ = sensed(model, 8000, offset, (0, 7, offset))
        ours = Estimator(table).run(None, ys)
        assert np.mean(ours.source[3000:] == "table") > 0.9
        P = reference.kalman(model, ["1"] * 8000, ys)[1][3000:].mean(axis=0)
        errors.append(np.trace(model.A[0] @ P @ model.A[0].T + model.Q[0]))
    assert np.mean(errors) == pytest.approx(table.steady_mse, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("gps", [{"loss": 0.2, "burst": 3}, {"rate": 3, "loss": 0.1}], ids=str)
def test_the_certificate_agrees_with_the_sensors_as_they_are_played(gps):
    table = compile_table(rover(gps=gps), max_gains=100)
    certificate, found = certify(table), verify(table, steps=300_000)
    assert found.agrees
    assert abs(found.sensors.mse - certificate.estimator_mse) < 4 * found.sensors.mse_error
    assert found.sensors.on_table == pytest.approx(certificate.on_table, abs=0.1)
    assert list(certificate.by_mode) == ["wheel + gps", "wheel"]
    assert sum(mode.share for mode in certificate.by_mode.values()) == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize("design", [0, 0.05])
def test_what_if_the_receiver_loses_30_percent(design):
    table, plant = compile_table(rover(gps={"loss": design}), memory=0), rover(gps={"loss": 0.3})
    found = verify(table, plant, steps=400_000)
    _, _, ys, _ = sensed(plant, 20_000, 0)
    P = reference.kalman(plant, ["1"] * 20_000, ys)[1][500:].mean(axis=0)
    best = np.trace(plant.A[0] @ P @ plant.A[0].T + plant.Q[0])
    assert found.sensors.mse == pytest.approx(best, rel=0.03)
    assert found.sensors.mse > table.steady_mse
    assert (found.steady_mse is not None, found.agrees) == (bool(design), True)
    with pytest.raises(InputError, match="same sensors"):
        verify(table, replace(plant, sensors=()))


def test_a_chain_that_is_too_large_runs_on_exact_steps(cli):
    save_model(rover(gps={"rate": 0.01}), "slow.toml")
    assert "2,000 modes" in cli("compile", "slow.toml", "-o", "table").out
    _, _, ys, _ = sensed(model := load_model("slow.toml"), 50, 0)
    x = reference.kalman(model, ["1"] * 50, ys)[0]
    np.testing.assert_allclose(Estimator(load_table("table")).run(None, ys).x, x)
    cli("compile", "slow.toml", "-o", "table", "--max-gains", 64).refused("2,000 modes")
