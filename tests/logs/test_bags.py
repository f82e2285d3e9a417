"""MCAP logs and ROS 2 bags, by topic and field."""

import json
import re
import sqlite3
from contextlib import closing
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


def stamped_bag(path, storage="SQLITE3", logged=lambda k: k * 10**8, packing=None):
    store, kind = get_typestore(Stores.LATEST), "geometry_msgs/msg/PointStamped"
    types = {name.rpartition("/")[2]: made for name, made in store.types.items()}
    writer = rosbag2.Writer(Path(path), version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if packing:
        writer.set_compression(rosbag2.CompressionMode[packing], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/target", kind, typestore=store)
        odd = writer.add_connection("/odd", "my/msg/Odd", msgdef="?!", rihs01="RIHS01_0")
        for k in range(40):
            header = types["Header"](types["Time"](k // 10, k % 10 * 10**8), "map")
            point = types["PointStamped"](header, types["Point"](k / 8, 0.0, 0.0))
            writer.write(connection, logged(k), store.serialize_cdr(point, kind))
            writer.write(odd, logged(k), b"??")


@pytest.mark.parametrize(
    ("storage", "packing"), [("MCAP", None), ("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE")]
)
def test_unused_topics_and_the_metadatas_details_do_not_matter(cli, table_file, storage, packing):
    stamped_bag("bag", storage, packing=packing)
    about = Path("bag/metadata.yaml")
    text = about.read_text().replace("offered_qos_profiles: []", "offered_qos_profiles: odd")
    about.write_text(re.sub(r"RIHS01_\w+", "RIHS01_1", text))
    assert_replays(cli, table_file("burst"), "bag", ["received"] * 40, "--column", "z=point/x")


def test_what_was_read_is_held_against_the_bags_own_counts(cli, table_file):
    stamped_bag("bag")
    replay = ("replay", table_file("burst"), "bag", "--column", "z=/target/point/x")
    for kept, words in ((30, "lists 40 messages of '/target', but 30"), (0, "but holds none")):
        with closing(sqlite3.connect("bag/bag.db3")) as base, base:
            base.execute("DELETE FROM messages WHERE timestamp >= ?", [kept * 10**8])
        assert words in cli(*replay).err


def test_bunched_log_times_bring_the_option_that_works(cli, table_file):
    stamped_bag("bag", logged=lambda k: k // 4 * 4 * 10**8 + k)
    words = ("--column", "z=point/x")
    (refusal := cli("replay", table_file("burst"), "bag", *words)).refused("bunched")
    advice = re.search(r"--column t=\S+", refusal.err)[0].split()
    assert_replays(cli, table_file("burst"), "bag", ["received"] * 40, *words, *advice)


def test_an_index_without_channels_is_read_in_order(cli, table_file):
    options = {"repeat_channels": False, "repeat_schemas": False}
    write_mcap("json", lambda value: json.dumps(value).encode(), **options)
    modes = [("fix", "float")[k % 2] if k in STEPS else "none" for k in range(40)]
    assert_replays(cli, table_file("gnss"), "log.mcap", modes, "--column", "z=xyz[1]")


def test_where_finds_a_record_anywhere_in_a_list(cli, table_file):
    def encode(value):
        records = [{"id": 7, "z": value.get("pose", {}).get("xyz", [0, 0])[1]}, {"id": 8, "z": -1}]
        return json.dumps({"tags": records[:: 1 if records[0]["z"] * 8 % 2 else -1]}).encode()

    write_mcap("json", encode)
    modes = ["received" if k in STEPS else "lost" for k in range(40)]
    words = ("--column", "z=/gps/tags/0/z", "--where", "id=7")
    assert_replays(cli, table_file("burst"), "log.mcap", modes, *words)
