"""How the time to read a log grows with its columns and its files, and what a refusal costs."""

import gc
import gzip
import json
import struct
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from jumpfilter.gains_store import make_model
from jumpfilter.logs import read_log
from mcap.writer import Writer
from measure import against, table
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

MODEL = make_model(A=1, C=1, Q=1, R=1, initial_covariance=1, dt=1, outputs=["z"])
ROWS = 50  # in each file
COLUMNS = 300
FILES = 20
MOST_GROWTH = 12
ROUNDS = 3
TOO_MANY_COLUMNS = 12_000
MEMORY_CAP = 2**30  # bytes of data

Write = Callable[[pd.DataFrame, Path], object]


def write_mcap(frame: pd.DataFrame, path: Path) -> None:
    """Every ten columns are a topic."""
    with open(path, "wb") as file:
        writer = Writer(file)
        writer.start()
        groups = [frame.iloc[:, first : first + 10] for first in range(0, frame.shape[1], 10)]
        channels = [writer.register_channel(f"/part{i}", "json", 0) for i in range(len(groups))]
        by_row = zip(*(group.to_dict("records") for group in groups), strict=True)
        for t, records in zip(frame.t, by_row, strict=True):
            for channel, record in zip(channels, records, strict=True):
                writer.add_message(channel, int(t * 1e9), json.dumps(record).encode(), 0)
        writer.finish()


def write_bag(frame: pd.DataFrame, path: Path, version: int) -> None:
    """The measurement is a topic, and so are every ten other columns."""
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg("float64 z", "my/msg/Used"))
    store.register(get_types_from_msg("float64[10] other", "my/msg/Other"))
    serialize = store.serialize_ros1 if version == 1 else store.serialize_cdr
    other = serialize(store.types["my/msg/Other"](np.zeros(10)), "my/msg/Other")
    with rosbag1.Writer(path) if version == 1 else rosbag2.Writer(path, version=9) as writer:
        used = writer.add_connection("/used", "my/msg/Used", typestore=store)
        others = [
            writer.add_connection(f"/other{i}", "my/msg/Other", typestore=store)
            for i in range(frame.shape[1] // 10)
        ]
        for t, z in zip(frame.t, frame.z, strict=True):
            writer.write(
                used, int(t * 1e9), serialize(store.types["my/msg/Used"](z), "my/msg/Used")
            )
            for connection in others:
                writer.write(connection, int(t * 1e9), other)


def write_ulog(frame: pd.DataFrame, path: Path) -> None:
    """Every ten columns are a topic."""

    def record(kind: str, data: bytes) -> bytes:
        return struct.pack("<HB", len(data), ord(kind)) + data

    groups = [frame.iloc[:, first : first + 10] for first in range(1, frame.shape[1], 10)]
    records = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    for i, group in enumerate(groups):
        fields = "".join(f"double {name};" for name in group)
        records.append(record("F", f"part{i}:uint64_t timestamp;{fields}".encode()))
    for i, group in enumerate(groups):
        records.append(record("A", struct.pack("<BH", 0, i) + f"part{i}".encode()))
        for t, row in zip(frame.t, group.to_numpy(), strict=True):
            records.append(record("D", struct.pack("<HQ", i, int(t * 1e6)) + row.tobytes()))
    path.write_bytes(b"".join(records))


def arrays(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: column.to_numpy() for name, column in frame.items()}


FORMATS: dict[str, Write] = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "mat": lambda frame, path: scipy.io.savemat(path, arrays(frame)),
    "npz": lambda frame, path: np.savez(path, **arrays(frame)),
    "ulg": write_ulog,
    "mcap": write_mcap,
    "bag": lambda frame, path: write_bag(frame, path, version=1),
    "ros2": lambda frame, path: write_bag(frame, path, version=2),
}


def frame_of(columns: int, first_row: int = 0) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(size=(ROWS, columns)).round(4)
    values[:, 0] = first_row + np.arange(ROWS)
    return pd.DataFrame(values, columns=["t", "z", *(f"other{i}" for i in range(columns - 2))])


def written(folder: Path, kind: str, columns: int, files: int) -> list[Path]:
    paths = [folder / f"{columns}-{files}-{i}.{kind}" for i in range(files)]
    for i, path in enumerate(paths):
        FORMATS[kind](frame_of(columns, i * ROWS), path)
    return paths


def seconds(paths: list[Path]) -> float:
    """Of the processor."""
    gc.collect()
    start = time.process_time()
    log = read_log(MODEL, *paths)
    if len(log) != ROWS * len(paths):
        raise SystemExit(f"{paths[0].name} was not read whole")
    return time.process_time() - start


def growth(few: list[Path], many: list[Path]) -> list[str]:
    """The best of some rounds, in which the two take turns."""
    less, more = np.min([[seconds(few), seconds(many)] for _ in range(ROUNDS)], axis=0)
    return [f"{more:.2f}", against(more / less, MOST_GROWTH, at_most=True)]


# The peak memory of a process starts at its parent's, but not once it has called exec.
REFUSE = f"""import re, resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, ({MEMORY_CAP}, {MEMORY_CAP}))
from jumpfilter.gains_store import InputError, make_model
from jumpfilter.logs import read_log
try:
    read_log(make_model(A=1, C=1, Q=1, R=1, initial_covariance=1, dt=1, outputs=["z"]), sys.argv[1])
except InputError as error:
    peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(f"{{time.process_time():.1f}}|{{int(peak) // 1024}}|{{'limit' in str(error)}}")
"""


def past_limits(folder: Path) -> dict[str, Path]:
    paths = {}

    def new(title: str, suffix: str) -> Path:
        paths[title] = folder / f"past{len(paths)}.{suffix}"
        return paths[title]

    wide = frame_of(TOO_MANY_COLUMNS)
    for kind in ("csv", "jsonl", "parquet", "xlsx", "mat", "npz"):
        rows = wide[:3] if kind == "xlsx" else wide  # which is slow to write
        FORMATS[kind](rows, new(f"{TOO_MANY_COLUMNS:,} columns of {kind}", kind))
    with open(new(f"a topic of {TOO_MANY_COLUMNS:,} fields", "mcap"), "wb") as file:
        writer = Writer(file)
        writer.start()
        channel = writer.register_channel("/wide", "json", 0)
        for record in wide.to_dict("records"):
            writer.add_message(channel, int(record["t"] * 1e9), json.dumps(record).encode(), 0)
        writer.finish()
    new("a line of 50 MB", "csv").write_text("t,z\n" + "1" * 50_000_000)
    new("a JSON record of 50 MB", "json").write_text('{"z": [' + "1.25," * 10_000_000 + "1]}")
    padding = gzip.compress((b"#" * 9999 + b"\n") * 1000)
    new("gzip of 2 GB", "gz").write_bytes(gzip.compress(b"t,z\n") + padding * 200)
    with zipfile.ZipFile(new("npz of 2 GB", "npz"), "w") as archive:
        archive.writestr("z.npy", b"")
        archive.filelist[0].file_size = 2**31 - 1
    with open(new("a file of 17 GiB", "csv"), "wb") as file:
        file.truncate(17 * 2**30)
    return paths


def refusals(folder: Path) -> None:
    rows = []
    for title, path in past_limits(folder).items():
        output = subprocess.check_output([sys.executable, "-c", REFUSE, path], text=True)
        if not output.endswith("True\n"):
            raise SystemExit(f"{title} was not refused for its limit")
        rows.append([title, *output.split("|")[:2]])
    table("A log past a limit, under a cap of 1 GiB", ["", "seconds to refuse", "peak MiB"], rows)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        refusals(folder)
        for kind in FORMATS:
            wide = growth(written(folder, kind, COLUMNS, 1), written(folder, kind, 10 * COLUMNS, 1))
            parts = written(folder, kind, 10, 10 * FILES)
            rows.append([kind, *wide, *growth(parts[:FILES], parts)])
    header = [f"{10 * COLUMNS:,} columns, s", f"against {COLUMNS}"]
    header += [f"{10 * FILES} files, s", f"against {FILES}"]
    table(f"`read_log` of ten times the columns or the files, of {ROWS} rows", ["", *header], rows)


if __name__ == "__main__":
    main()
