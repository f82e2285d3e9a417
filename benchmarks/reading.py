"""How the time to read a log grows with its columns and its files."""

import json
import struct
import tempfile
import time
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
ROUNDS = 5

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
    """Of the processor, in the best of some rounds."""
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        log = read_log(MODEL, *paths)
        times.append(time.process_time() - start)
        if len(log) != ROWS * len(paths):
            raise SystemExit(f"{paths[0].name} was not read whole")
    return min(times)


def growth(few: list[Path], many: list[Path]) -> list[str]:
    less = seconds(few)
    more = seconds(many)
    return [f"{more:.2f}", against(more / less, MOST_GROWTH, at_most=True)]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in FORMATS:
            wide = growth(written(folder, kind, COLUMNS, 1), written(folder, kind, 10 * COLUMNS, 1))
            parts = written(folder, kind, 10, 10 * FILES)
            rows.append([kind, *wide, *growth(parts[:FILES], parts)])
    header = [f"{10 * COLUMNS:,} columns, s", f"against {COLUMNS}"]
    header += [f"{10 * FILES} files, s", f"against {FILES}"]
    table(f"`read_log` of ten times the columns or the files, of {ROWS} rows", ["", *header], rows)


if __name__ == "__main__":
    main()
