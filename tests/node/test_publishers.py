"""Several publisher processes, a real node, and its recording."""

import subprocess
import sys
import time

import msgpack
import numpy as np
import pytest
import reference
from jumpfilter.gains_store import compile_table, save_model, save_table
from jumpfilter.node import Client
from rig import receive
from support import EXAMPLES, example, read_csv, rover, sensed, sensor_model
from test_recording import as_row, recorded_estimates, replayed

SENSOR = """import sys
from jumpfilter.node import Client
with Client(sys.argv[1], sys.argv[2], timeout=30) as node:
    print(flush=True)
    for line in sys.stdin:
        y, t = map(float, line.split())
        node.send_sensor(sys.argv[3], y, t)"""


@pytest.mark.long
@pytest.mark.once
@pytest.mark.parametrize("restarting", [None, "wheel", "gps"])
def test_two_processes_with_jitter_and_a_late_one_match_the_kalman_filter(rig, restarting):
    model, random = rover(), np.random.default_rng(0)
    _, _, ys, _ = sensed(model, 120, 0)
    save_model(model, rig.folder / "rover.toml")
    source = rig.address()
    node = rig.node("rover.toml", sub=f"@{source}")

    def start(name):
        words = (SENSOR, node.address, f">{source}", name)
        process = rig.start(*words, command=[sys.executable, "-c"], stdin=subprocess.PIPE)
        process.stdout.readline()
        return process

    def send(name, k):
        stamp = 1.7e9 + 0.05 * k + random.uniform(-0.012, 0.012)
        print(ys[k, int(name == "gps")], stamp, file=sensors[name].stdin, flush=True)

    sensors, known = {name: start(name) for name in ("wheel", "gps")}, ys * [1, np.nan]
    for k in range(120):
        if k == 57 and restarting:
            sensors[restarting].kill()
            sensors[restarting] = start(restarting)
        send("wheel", k)
        est = node.receive()
        expected = reference.kalman(model, ["1"] * (k + 1), known[: k + 1])[0][-1]
        assert (est["k"], est["x"]) == (k, pytest.approx(expected, abs=1e-8))
        if k % 10 == 3:
            send("gps", k - 3)
            known[k - 3] = ys[k - 3]
            node.status(lambda status, k=k: status["counters"]["late"] == k // 10 + 1)
    status = node.status()
    assert (status["counters"]["reset"], status["received"]) == (0, 132)
    assert [name for name, own in status["sensors"].items() if own["restarts"]] == [
        restarting
    ] * bool(restarting)


@pytest.mark.long
def test_a_recording_of_sensors_and_inputs_replays_bit_for_bit(rig, cli):
    model, path = sensor_model(0, pair={"delay": 0.3}), rig.folder / "run.mcap"
    save_table(compile_table(model, memory=0), table := rig.folder / "table")
    save_model(model, rig.folder / "model.toml")
    plant = rig.address()
    node = rig.node(table, "--record", path, "--gate", 4, "--wait", 0.001, "--sub", plant)
    faults = ("--loss", 0.05, "--duplicates", 0.05, "--reorder", 0.1, "--restarts", 0.02)
    words = ("--steps", 600, "--rate", 2000, "--jitter", 0.03, "--stick", "slow=20:30", *faults)
    assert rig.start("sim", "model.toml", "--pub", plant, *words).wait() == 0
    node.send("input", u=[1], t=60)
    node.send(sensor="fast", y=[1], sd=[3], t=1e9)
    node.send(sensor="fast", y=[1], sd=[3])
    node.status(lambda status: status["counters"]["inputs"] and status["counters"]["stray"])
    node.stop()
    live = recorded_estimates(path)
    assert {flag for est in live for flag in est["flags"]} >= {"late", "duplicate", "rewound"}
    assert len(live) > 400
    assert replayed(cli, table, path) == [as_row(est) for est in live]


@pytest.mark.long
@pytest.mark.once
def test_monitor_and_the_log_name_the_sensor(rig):
    save_model(rover(), rig.folder / "rover.toml")
    node = rig.node("rover.toml", "--gate", 5)
    for k in range(200):
        node.send(sensor="wheel", y=[5], t=k / 20)
        if k % 10 == 0:
            node.send(sensor="gps", y=[0], t=k / 20)
    node.status(lambda status: status["received"] == 220)
    monitor = rig.start("monitor", node.address, "--count", 1)
    text = monitor.communicate()[0]
    assert monitor.returncode == 1
    assert "ALARM: gps: the gate rejects" in text
    assert "gps: the gate rejects" in node.stop()


@pytest.mark.once
def test_a_client_sends_inputs_and_unstamped_reports(rig):
    save_model(rover(B=[[0], [1]], dt=100.0, gps={"rate": None}), rig.folder / "rover.toml")
    source = rig.address()
    node = rig.node("rover.toml", sub=source)
    with Client(node.address, source, timeout=30) as client:
        client.send_sensor("gps", 8, sd=2)
        assert client.wait(0, 30)["x"] == pytest.approx([4, 5])
        client.send_input(1)
        node.status(lambda status: status["counters"]["inputs"] == 1)


@pytest.mark.long
@pytest.mark.once
def test_processes_with_one_seed_and_start_play_one_plant(rig, cli):
    save_model(rover(gps={"delay": 0.1}), model := rig.folder / "rover.toml")
    cli("sim", model, "-o", "log.csv", "--steps", 3000, "--silence", "gps=100:")
    log = read_csv("log.csv")
    assert not any(row["fix"] for row in log[2000:])
    for sensor, column, delay in (("gps", "fix", 0.1), ("wheel", "speed", 0)):
        start, address = time.time() - 0.5, rig.address()
        words = ("--sensor", sensor, "--start", start, "--rate", 100, "--pub", address)
        reader = rig.reader(address, "meas")
        rig.start("sim", model, *words)
        fields = msgpack.unpackb(reader.recv_multipart()[1])
        k = round((fields["t"] - start - delay) / 0.05)
        assert k > 50
        assert (fields["sensor"], fields["y"]) == (sensor, [float(log[k][column])])
        assert receive(reader, "meas")["sensor"] == sensor


@pytest.mark.once
def test_options_for_sensors_are_checked(cli):
    drone, burst = EXAMPLES / "drone.toml", EXAMPLES / "burst.toml"
    cli("sim", drone, "-o", "log.csv", "--stick", "gsp=1:2").refused("did you mean 'gps'")
    cli("sim", drone, "-o", "log.csv", "--stick", "gps").refused("gps=10:20")
    cli("sim", burst, "-o", "log.csv", "--stick", "gps=1:2").refused("[[sensor]]")
    cli("sim", drone, "-o", "log.csv", "--jitter", 1).refused("--pub")
    cli("sim", burst, "-o", "log.csv", "--dt", 1).refused("continuous")


@pytest.mark.once
@pytest.mark.long
def test_a_short_drone_demo_reports_its_phases_and_sensors(cli):
    report = cli("demo", "drone", "--steps", 300, "--rate", 500, "--json").json
    assert [phase["name"] for phase in report["phases"]] == ["healthy", "gps stuck", "healed"]
    assert list(report["sensors"]) == [sensor.name for sensor in example("drone").sensors]


@pytest.mark.long
@pytest.mark.once
def test_the_drone_demo_shows_the_receiver_failing_and_healing(cli):
    report = cli("demo", "drone", "--steps", 4000, "--rate", 500, "--json").json
    _, stuck, healed = report["phases"]
    assert "rejected:gps" in stuck["alarms"]
    assert "rejected:gps" not in healed["alarms"]
    assert healed["sd"] < stuck["sd"]
    assert stuck["rms"] < 4 * stuck["sd"]


@pytest.mark.long
@pytest.mark.once
def test_the_rover_demo_rejects_outliers_and_coasts_through_an_outage(cli):
    report = cli("demo", "rover", "--steps", 3000, "--json").json
    _, outage, after = report["phases"]
    assert "silent:gnss" in outage["alarms"]
    assert after["sd"] < outage["sd"]
    for phase in report["phases"]:
        assert phase["rms"] < 3 * phase["sd"]
        assert phase["heading_rms"] < 3 * phase["heading_sd"]
    bias = report["learnt"]["gyro_bias"]
    assert abs(bias["estimate"] - bias["truth"]) < 4 * bias["sd"] < 0.01
    good, outliers = report["fixes"].values()
    assert outliers["used"] == 0 < outliers["rejected"]
    assert good["rejected"] < good["used"] / 50


@pytest.mark.long
@pytest.mark.once
def test_a_short_rover_demo_draws_its_path(cli, tmp_path):
    shown = cli("demo", "rover", "--steps", 200, "--plot", "rover.png").out
    assert "wheel_scale" in shown
    assert (tmp_path / "rover.png").stat().st_size
