"""The table file: one msgpack map that ends in a checksum. docs/table.md has the format."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, located, shown, size_text
from ..files import FilePath, atomic_writer, read_bytes
from ..model import Model, checks
from ..model.keys import build_model, model_keys
from ..model.named import EQUATION_TABLES
from ..model.schedule import Waits, chained
from .record import (
    MAX_TABLE_BYTES,
    Table,
    array_layout,
    bytes_per_gain,
    empty_arrays,
    runnable,
    without_gains,
)

FORMAT = "jumpfilter-table"
# A table is written in the lowest version that can hold it.
VERSION = 3  # the newest; `_version` says what needs it
_VERSION_WITHOUT_WAITS = 2
_VERSION_WITHOUT_SENSORS = 1

# The fields of Table that are not arrays, with the types that a file may have for them.
_SCALARS: dict[str, list[type]] = {
    "options": [dict],
    "trie_states": [int],
    "settled": [bool],
    "steady_mse": [float, type(None)],
}
_DTYPES = ("<f8", "<i4", "|b1")
_CHECKSUM_BYTES = len(msgpack.packb("0" * 64))
_MAX_FILE_BYTES = MAX_TABLE_BYTES + 2**27  # the gains, and room for the largest model
_MAX_ITEMS = 2**16  # of a list or a map in the file; the arrays are bytes, and do not count
_LONGER_HEADERS = 40  # bytes that a large table adds, as msgpack spends more on larger counts
_SMALL_FILE_BYTES = 2**22  # below this, a file is hashed without OpenSSL

# From this size on, msgpack stores bytes as a "bin 32": a marker, the length, and the bytes.
_BIN32_BYTES = 2**16
_BIN32_MARKER = b"\xc6"


def save_table(table: Table, path: FilePath) -> None:
    """Write a table, all or nothing. The same table always gives the same bytes."""
    from concurrent.futures import ThreadPoolExecutor  # a node never saves, and starts sooner

    with atomic_writer(path) as file, ThreadPoolExecutor(1) as beside:
        digest = beside.submit(checksum, table)
        file.writelines(_pieces(table))
        file.write(msgpack.packb(digest.result()))


def load_table(path: FilePath) -> Table:
    """Read a table, checking its checksum, shapes and ranges. Raises InputError."""
    with located(path):
        return _table(_verified_fields(read_bytes(path, _MAX_FILE_BYTES)))


def load_table_or_model(
    path: FilePath, apart: bool = False, dt: float | None = None
) -> Table | Model:
    """Whichever the file holds. A table without gains gives its model.

    apart: read a model in a child process, so that this one is spared scipy, which some need.
    """
    with located(path):
        data = read_bytes(path, _MAX_FILE_BYTES)
        if FORMAT.encode() in data[:32]:
            table = _table(_verified_fields(data))
            table.check_dt(dt)
            return runnable(table)
        with located("not a gain table, and not usable as a model"):
            return _model(data, path, apart, dt)


def _model(data: bytes, path: FilePath, apart: bool, dt: float | None) -> Model:
    from ..model.file import MAX_MODEL_BYTES, parse_model

    if len(data) > MAX_MODEL_BYTES:
        raise InputError(f"a model's file has at most {size_text(MAX_MODEL_BYTES)}")
    if not apart:
        return parse_model(data, path, dt)
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    with ProcessPoolExecutor(1, get_context("fork")) as child:
        return child.submit(parse_model, data, path, dt).result()


def packed(table: Table | Model) -> bytes:
    """For another file to hold: a table's whole file, or a model's part of one."""
    if isinstance(table, Model):
        keys: bytes = msgpack.packb(model_keys(table), default=_array_fields)
        return keys
    return b"".join([*_pieces(table), msgpack.packb(checksum(table))])


def unpacked(data: bytes) -> Table | Model:
    """What `packed` gave. Raises InputError."""
    try:
        fields = msgpack.unpackb(data, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS)
    except (ValueError, msgpack.UnpackException):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("it is neither a table nor a model")
    return _table(_verified_fields(data)) if "format" in fields else _packed_model(fields)


def file_size(table: Table) -> int:
    return sum(len(piece) for piece in _pieces(table)) + _CHECKSUM_BYTES


def planned_size(model: Model, waits: Waits, options: Mapping[str, Any], states: int) -> int:
    """A tight upper bound on the file size of a table that is yet to be computed."""
    arrays = empty_arrays(chained(model, waits), states=1, steps=options["horizon"] + 1)
    smallest = Table(
        model, options, trie_states=0, settled=False, steady_mse=0.0, waits=waits, **arrays
    )
    per_state = len(smallest.chain.modes) * bytes_per_gain(model)
    return file_size(smallest) + _LONGER_HEADERS + (states - 1) * per_state


def checksum(table: Table | Model) -> str:
    """The checksum that a table's file ends in. A linear model's is that of its part of one."""
    if isinstance(table, Table):
        return _sha256(list(_pieces(table)))
    return checksum(without_gains(table)) if table.equations else _sha256([packed(table)])


def _sha256(pieces: list[bytes | memoryview]) -> str:
    digest = _new_sha256(sum(map(len, pieces)))
    for piece in pieces:
        digest.update(piece)
    return str(digest.hexdigest())


def _new_sha256(size: int) -> Any:
    """hashlib loads OpenSSL, a tenth of a node's memory. Python's own code does for small files."""
    if size < _SMALL_FILE_BYTES:
        for module in ("_sha2", "_sha256"):  # its name depends on the version of Python
            with suppress(ImportError):
                return import_module(module).sha256()
    return import_module("hashlib").sha256()


def _pieces(table: Table) -> Iterator[bytes | memoryview]:
    """The file up to the checksum's value, without copying the large arrays."""
    packer = msgpack.Packer(default=_array_fields)
    head = {"format": FORMAT, "version": _version(table), "model": model_keys(table.model)}
    if table.waits:
        head["waits"] = table.waits
    head |= {name: getattr(table, name) for name in _SCALARS}
    array_names = _array_names(table.model)
    yield packer.pack_map_header(len(head) + len(array_names) + 1)  # the last is the checksum
    for key, value in head.items():
        yield packer.pack(key) + packer.pack(value)
    for name in array_names:
        yield packer.pack(name)
        yield from _array_pieces(packer, np.ascontiguousarray(getattr(table, name)))
    yield packer.pack("checksum")


def _version(table: Table) -> int:
    model = table.model
    has_newer_sensors = any(sensor.inputs or sensor.delay < 0 for sensor in model.sensors)
    has_newer_keys = model.angle_states or model.equations or model.manoeuvre
    if table.waits or has_newer_sensors or has_newer_keys:
        return VERSION
    return _VERSION_WITHOUT_WAITS if model.sensors else _VERSION_WITHOUT_SENSORS


def _array_names(model: Model) -> list[str]:
    return list(array_layout(model, states=0, steps=0))


def _array_pieces(packer: Any, array: NDArray[Any]) -> Iterator[bytes | memoryview]:
    if array.nbytes < _BIN32_BYTES:
        yield packer.pack(array)
        return
    # The map is packed with empty data, and that last value is then written by hand.
    stub = packer.pack({"dtype": array.dtype.str, "shape": array.shape, "data": b""})
    up_to_data = stub.removesuffix(packer.pack(b""))
    yield up_to_data + _BIN32_MARKER + array.nbytes.to_bytes(4, "big")
    yield array.data.cast("B")


def _array_fields(array: NDArray[Any]) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}


def _verified_fields(data: bytes) -> dict[str, Any]:
    foreign = InputError("not a gain table; make one with `jumpfilter compile MODEL -o TABLE`")
    try:
        fields = msgpack.unpackb(data, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS)
    except (ValueError, msgpack.UnpackException):
        if FORMAT.encode() not in data[:64]:
            raise foreign from None
        raise InputError("the table is truncated or damaged; copy or compile it again") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise foreign
    version = fields.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"the table has format version {version}, newer than the {VERSION} that this "
            "jumpfilter reads; upgrade jumpfilter, or compile the table again"
        )
    if fields.get("checksum") != _sha256([memoryview(data)[:-_CHECKSUM_BYTES]]):
        raise InputError(
            "the checksum does not match: the table was altered or damaged; "
            "copy or compile it again"
        )
    return fields


def _table(fields: dict[str, Any]) -> Table:
    for name, kinds in (_SCALARS | {"model": [dict]}).items():
        if type(fields.get(name)) not in kinds:
            raise InputError(f"{name} cannot be {shown(fields.get(name))}")
    model = _packed_model(fields["model"])
    arrays: dict[str, Any] = {name: _array(name, fields.get(name)) for name in _array_names(model)}
    _check_options(model, fields["options"])
    scalars: dict[str, Any] = {name: fields.get(name) for name in _SCALARS}
    waits = fields.get("waits", [])
    if type(waits) is not list:
        raise InputError(f"waits cannot be {shown(waits)}")
    return Table(model=model, waits=tuple(waits), **scalars, **arrays)


def _packed_model(fields: dict[Any, Any]) -> Model:
    """As it was stored, so it is for its own dt alone."""
    keys = {str(key): value for key, value in fields.items()}
    for key, value in keys.items():
        if isinstance(value, dict) and key not in (*EQUATION_TABLES, "manoeuvre"):
            keys[key] = _array(key, value)
    return replace(build_model(keys), notes=())


def _check_options(model: Model, options: dict[Any, Any]) -> None:
    """They are only a record, but reports read them."""
    for key, value in options.items():
        is_named_number = isinstance(key, str) and isinstance(value, int | float)
        if key == "clusters" and isinstance(value, list):
            for group in value:
                checks.names("clusters", group)
        elif key == "weights":
            checks.vector("weights", value, len(model.states), "states")
        elif key == "clusters" or not is_named_number:
            raise InputError(f"the option {shown(key)} cannot be {shown(value)}")


def _array(name: str, fields: Any) -> NDArray[Any]:
    try:
        if fields["dtype"] in _DTYPES:
            return np.frombuffer(fields["data"], fields["dtype"]).reshape(tuple(fields["shape"]))
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{name} is not an array whose dtype, shape and data agree")
