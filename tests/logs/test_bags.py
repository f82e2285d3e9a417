"""MCAP logs and ROS 2 bags, by topic and field."""

import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
from jumpfilter.gains_store import load_table
from jumpfilter.node import Estimator
from mcap.writer import Writer
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore
from support import columns, public_data, read_csv

pytestmark = pytest.mark.once

STEPS = [k for k in range(40) if k not in (7, 8, 20)]
START = 1732085150571773934


def write_mcap(encoding, encode, **options):
    with open("log.mcap", "wb") as file:
        writer = Writer(file, **options)
        writer.start()
        sensor, quality = (
            writer.register_channel(topic, encoding, 0) for topic in ("/gps", "/state")
        )
        camera = writer.register_channel("/camera", "protobuf", 0)
        for k in STEPS:
            time = START + k * 10**8
            writer.add_message(camera, time - 5, b"\x08\x01", 0)
            writer.add_message(sensor, time, encode({"pose": {"xyz": [0, k / 8, 0]}}), 0)
            writer.add_message(quality, time + 10**6, encode({"mode": ("fix", "float")[k % 2]}), 0)
        writer.finish()


def assert_replays(cli, table, log, modes, *options):
    outcome = cli("replay", table, log, "-o", "out.csv", *options)
    assert outcome.status == 0, outcome.err
    expected = Estimator(load_table(table)).run(modes, np.arange(40) / 8)
    np.testing.assert_array_equal(columns(read_csv("out.csv"), "position", "velocity"), expected.x)


@pytest.mark.parametrize(
    ("encoding", "encode", "chunked", "column"),
    [
        ("json", lambda value: json.dumps(value).encode(), True, "/gps/pose/xyz/1"),
        ("msgpack", msgpack.packb, False, "/gps:pose.xyz[1]"),
    ],
)
def test_json_and_msgpack_messages(cli, table_file, encoding, encode, chunked, column):
    write_mcap(encoding, encode, use_chunking=chunked)
    modes = [("fix", "float")[k % 2] if k in STEPS else "none" for k in range(40)]
    assert_replays(cli, table_file("gnss"), "log.mcap", modes, "--column", f"z={column}")


def test_other_encodings_and_damage_are_refused_by_name(cli, table_file):
    write_mcap("json", lambda value: json.dumps(value).encode())
    replay = ("replay", table_file("gnss"), "log.mcap", "--column")
    cli(*replay, "z=/camera/x").refused(
        "'/gps/pose/xyz/0'", "'/camera' cannot be read", "'protobuf'"
    )
    data = Path("log.mcap").read_bytes()
    Path("log.mcap").write_bytes(data[:200] + bytes(20) + data[220:])
    cli(*replay, "z=xyz[1]").refused("damaged")


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
def test_ros_2_bags(cli, table_file, storage):
    store, kind = get_typestore(Stores.LATEST), "geometry_msgs/msg/Point"
    with rosbag2.Writer(
        Path("bag"), version=9, storage_plugin=rosbag2.StoragePlugin[storage]
    ) as writer:
        connection = writer.add_connection("/target", kind, typestore=store)
        for k in STEPS:
            point = store.types[kind](x=k / 8, y=0.0, z=0.0)
            writer.write(connection, START + k * 10**8, store.serialize_cdr(point, kind))
    modes = ["received" if k in STEPS else "lost" for k in range(40)]
    for log in (Path("bag"), *Path("bag").glob("bag*")):
        assert_replays(cli, table_file("burst"), log, modes, "--column", "z=/target/x")


def test_the_talker_bag_holds_text_and_says_so(cli, table_file):
    replay = ("replay", table_file("burst"), public_data("formats/talker.mcap"))
    cli(*replay).refused("no column holds 'z'", "'/topic/data'")
    cli(*replay, "--column", "z=/topic/data").refused("'Hello, world! 0'", "not a number")
