"""Recording a live node, and replaying what it recorded."""

import os
import resource
import signal
import sys
import time
from pathlib import Path

import msgpack
import pytest
from jumpfilter.gains_store import load_table
from jumpfilter.logs.reading.formats.mcap_file import messages
from jumpfilter.logs.reading.recorded import open_recording
from jumpfilter.logs.reading.source import Notes
from mcap.reader import make_reader
from rig import receive
from support import EXAMPLES, FIXTURES, read_csv

FAULTS = ("--loss", 0.1, "--duplicates", 0.1, "--reorder", 0.1, "--outliers", 0.02, "--delay", 2)


def as_row(est):
    numbers = [est["t"], *est["x"], *est["x_next"], *est["sd"], est["nis"]]
    t, *cells = ("" if number is None else repr(number) for number in numbers)
    return [str(est["k"]), t, est["mode"], *cells, est["source"], " ".join(est["flags"])]


def replayed(cli, table, recording):
    outcome = cli("replay", table, recording, "-o", "out.csv")
    assert outcome.status == 0, outcome.err
    return [list(row.values()) for row in read_csv("out.csv")]


def recorded_estimates(path):
    with open(path, "rb") as file:
        found = messages(file, Notes())
        return [msgpack.unpackb(m.data) for _, channel, m in found if channel.topic == "est"]


@pytest.mark.long_in_numpy
def test_replay_gives_the_live_estimates_bit_for_bit_faults_included(rig, table_file, cli):
    plant, path = rig.address(), rig.folder / "run.mcap"
    options = ("--record", path, "--gate", 4, "--mode-timeout", 0.002, "--free-run", "--sub", plant)
    node = rig.node(table_file("gnss"), *options)
    node.senders[0].send_multipart([b"meas", b"junk"])
    node.send("reset", x=[1, 2])
    node.send(k=0, y=[1.0])
    live = [node.receive(), node.receive()]
    sim = rig.start(
        "sim",
        EXAMPLES / "gnss.toml",
        "--pub",
        plant,
        "--steps",
        1000,
        "--rate",
        2000,
        "--mode-apart",
        *FAULTS,
    )
    assert sim.wait() == 0
    node.stop()
    while node.reader.poll(0):
        topic, payload = node.reader.recv_multipart()
        live += [msgpack.unpackb(payload)] * (topic == b"est")
    flags = {flag for est in live for flag in est["flags"]}
    assert flags >= {
        "bad",
        "reset",
        "free_run",
        "mode_held",
        "rewound",
        "gap",
        "duplicate",
        "rejected",
    }
    assert replayed(cli, table_file("gnss"), path) == [as_row(est) for est in live]
    assert recorded_estimates(path) == live
    with open(path, "rb") as file:
        assert all(
            channel.schema_id for channel in make_reader(file).get_summary().channels.values()
        )


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.once
def test_a_stalled_then_killed_writer_costs_only_the_last_second(rig, table_file, cli):
    path = rig.folder / "run.mcap"
    node = rig.node(table_file("burst"), "--record", path)
    pid = node.process.pid
    writer = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
    try:
        for k in range(200):
            node.send(k=k, mode="received", y=[0.5])
        live = [node.receive() for _ in range(200)]
        start = node.status()["uptime"]
        while node.receive("status")["uptime"] < start + 1:
            pass
        os.kill(writer, signal.SIGSTOP)
        for k in range(200, 10_000):  # far more than the pipe holds
            node.send(k=k, mode="received", y=[0.5])
        assert [node.receive()["k"] for _ in range(200, 10_000)][-1] == 9999
    finally:
        node.process.kill()
        os.kill(writer, signal.SIGKILL)
    assert replayed(cli, table_file("burst"), path) == [as_row(est) for est in live]


@pytest.mark.long
@pytest.mark.once
def test_a_full_disk_stops_the_recording_and_not_the_node(rig, table_file, cli):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    path = rig.folder / "run.mcap"
    node = rig.node(table_file("burst"), "--record", path, preexec_fn=limit_file_size)
    for k in range(500):
        node.send(k=k, mode="received", y=[0.5])
    live = [node.receive() for _ in range(500)]
    while node.receive("status")["recording"] != "failed":
        pass
    node.send(k=500, mode="received", y=[0.5])
    assert node.receive()["k"] == 500
    assert "the recording has stopped" in node.stop()
    rows = replayed(cli, table_file("burst"), path)
    assert len(rows) > 20
    assert rows == [as_row(est) for est in live[: len(rows)]]


@pytest.mark.long
@pytest.mark.once
def test_a_folder_gets_new_files_at_each_start_and_at_the_limit(rig, table_file, cli):
    table, folder = table_file("burst"), rig.folder / "runs"
    node = rig.node(table, "--record", f"{folder}/", "--record-limit", 0.02)
    for k in range(400):
        node.send(k=k, mode="received", y=[k % 7])
    live = [as_row(node.receive()) for _ in range(400)]
    node.stop()
    parts = sorted(folder.iterdir())
    assert len(parts) > 3
    assert max(part.stat().st_size for part in parts) < 0.022 * 2**20
    (folder / "000001_cut.mcap").touch()
    assert replayed(cli, table, folder) == live
    cli("replay", table, folder, "-o", parts[0]).refused("also an input")
    assert cli("replay", table, *reversed(parts), "--json").json["steps"] == 400
    assert "parts of the recording are missing" in cli("replay", table, parts[1]).err

    node = rig.node(table, "--record", folder)
    node.send(k=0, mode="received", y=[0])
    node.receive()
    node.stop()
    cli("replay", table, folder).refused("2 starts", f"{folder}/000002_")
    assert replayed(cli, table, *folder.glob("000002_*")) == live[:1]
    endpoints = ("--sub", rig.address(), "--pub", rig.address())
    cli("node", table, *endpoints, "--record", "a.mcap", "--record-limit", 1).refused("a folder")
    cli("node", table, *endpoints, "--record", "no/a.mcap").refused("No such file")


def test_an_existing_file_is_never_overwritten(rig, table_file, cli):
    Path("run.mcap").write_text("mine")
    endpoints = ("--sub", rig.address(), "--pub", rig.address())
    cli("node", table_file("burst"), *endpoints, "--record", "run.mcap").refused("exists")
    assert Path("run.mcap").read_text() == "mine"


@pytest.mark.parametrize(
    ("table", "recording"),
    [
        ("table-v1.gains", "recording-v1.mcap"),
        ("table-v1-offsets.gains", "recording-v1-patience.mcap"),
        ("table-v2.gains", "recording-v2.mcap"),
        ("table-v1.gains", "recording-v3.mcap"),
    ],
)
def test_the_fixtures_replay_to_their_own_estimates(cli, table, recording):
    recording = FIXTURES / recording
    rows = replayed(cli, FIXTURES / table, recording)
    expected = [as_row(est) for est in recorded_estimates(recording)]
    assert len(rows) == len(expected) > 5
    for row, wanted in zip(rows, expected, strict=True):
        assert row[:3] + row[-2:-1] == wanted[:3] + wanted[-2:-1]
        # The nodes that made the older ones did not have these flags.
        unknown = {"doubtful", "late_rejected"} - set(wanted[-1].split())
        flags = [word for word in row[-1].split() if word not in unknown]
        assert flags == wanted[-1].split()
        assert list(map(float, row[3:9])) == pytest.approx(list(map(float, wanted[3:9])), abs=1e-12)


def test_a_recording_without_patience_had_none():
    model = load_table(FIXTURES / "table-v1.gains").model
    assert (
        open_recording(model, [FIXTURES / "recording-v1.mcap"], Notes()).settings["patience"] == 0
    )


def test_a_newer_recording_is_refused(cli):
    data = (FIXTURES / "recording-v1.mcap").read_bytes()
    Path("new.mcap").write_bytes(data.replace(b"version\x01\0\0\x001", b"version\x01\0\0\x004"))
    cli("replay", FIXTURES / "table-v1.gains", "new.mcap").refused("version 4", "upgrade")


@pytest.mark.long
@pytest.mark.once
def test_replay_plays_a_log_into_a_live_node(rig, table_file, cli):
    cli("sim", EXAMPLES / "pendulum.toml", "-o", "log.csv", "--steps", 100, "--loss", 0.1)
    source, table = rig.address(), table_file("pendulum")
    node = rig.node(table, sub=source)
    start = time.monotonic()
    assert (
        cli("replay", table, "log.csv", "--pub", source, "--speed", 4, "-o", "out.csv").status == 0
    )
    assert time.monotonic() - start > 90 * 0.02 / 4
    expected = [
        list(row.values())[:-1] for row in read_csv("out.csv") if "lost" not in row["flags"]
    ]
    assert [as_row(receive(node.reader, "est"))[:-1] for _ in expected] == expected
