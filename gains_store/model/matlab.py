"""The variables of a MATLAB .mat file, as plain Python values.

scipy does the reading. Before that, the file's elements are looked over here, to leave out the
objects, which scipy cannot read, and to learn how large the rest will be.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from ..errors import InputError, reading, size_text

# From version 5 on, a file is a header and then an element for each variable. An element begins
# with a tag, which has its type and its size.
_HEADER_BYTES = 128
_BYTE_ORDER_MARK = slice(126, 128)
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_TAG_BYTES = 8
_COMPRESSED = 15  # the type of an element that holds another, packed with zlib
_OPAQUE = 17  # the class of an object
_HEAD_BYTES = 32  # of an object: its tag, its flags, and the tag of its name
_PEEKED_BYTES = 256  # of a compressed element; enough for the head and the name

_DOUBLE_BYTES = 8


class MatlabObject:
    """Stands for an object inside a struct or a cell."""


class MatVariables(NamedTuple):
    """What a .mat file holds."""

    variables: dict[str, Any]
    objects: list[str]  # the names of those that cannot be read, such as a string or a datetime


class _Element(NamedTuple):
    """One variable in the file."""

    data: bytes
    unpacked_size: int
    object_name: str | None  # None unless it is an object


def mat_variables(data: bytes, limit: int) -> MatVariables:
    """`limit` is on the bytes that the file unpacks to."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's -v7.3 format is not read; use save(file, '-v7')")
    if data.startswith((b"# Created by Octave", b"# name:", b"Octave-1")):
        raise InputError("this is Octave's own format; use save('-v7', file)")
    objects = []
    with reading("a .mat file"):
        if _has_header(data):
            elements = list(_elements(data))
            check_unpacked_size(sum(element.unpacked_size for element in elements), limit)
            objects = [element.object_name for element in elements if element.object_name]
            data = _without_objects(data, elements)
        # Whole numbers are stored in fewer bytes than they take as doubles.
        numbers = sum(prod(shape) for _, shape, _ in scipy.io.whosmat(io.BytesIO(data)))
        check_unpacked_size(_DOUBLE_BYTES * numbers, limit)
        loaded = scipy.io.loadmat(io.BytesIO(data))
    names = [name for name in loaded if not name.startswith("__")]
    return MatVariables({name: as_plain(loaded[name], limit) for name in names}, objects)


def check_unpacked_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"its arrays are larger than the limit of {size_text(limit)}")


def _has_header(data: bytes) -> bool:
    """Version 4 has none, and is known by a zero among its first four bytes."""
    return data[_BYTE_ORDER_MARK] in _BYTE_ORDERS and 0 not in data[:4]


def _without_objects(data: bytes, elements: list[_Element]) -> bytes:
    readable = [element.data for element in elements if element.object_name is None]
    return b"".join([data[:_HEADER_BYTES], *readable])


def _elements(data: bytes) -> Iterator[_Element]:
    order = _BYTE_ORDERS[data[_BYTE_ORDER_MARK]]
    start = _HEADER_BYTES
    while start + _TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        end = start + _TAG_BYTES + size
        yield _element(data[start:end], kind, order)
        start = end


def _element(data: bytes, kind: int, order: str) -> _Element:
    unpacked = data
    if kind == _COMPRESSED:
        unpacked = zlib.decompressobj().decompress(data[_TAG_BYTES:], _PEEKED_BYTES)
    head = unpacked[:_HEAD_BYTES].ljust(_HEAD_BYTES)
    size, flags, name_type, name_length = struct.unpack(f"{order}4xI8xI4xII", head)
    array_class = flags & 0xFF
    if array_class != _OPAQUE:
        return _Element(data, size, None)

    # A name of up to four bytes stands in the second half of its tag, and its length in the first.
    name_start = _HEAD_BYTES
    short_length = name_type >> 16
    if short_length:
        name_start -= 4
        name_length = short_length
    name = unpacked[name_start : name_start + name_length]
    return _Element(data, size, name.decode("latin-1"))


def as_plain(value: Any, limit: int) -> Any:
    """Cells become lists, structs dictionaries, and text str."""
    is_sparse = hasattr(value, "toarray")
    if is_sparse:
        check_unpacked_size(_DOUBLE_BYTES * prod(value.shape), limit)
        return value.toarray()
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return MatlabObject()
    if not isinstance(value, np.ndarray):
        return value
    fields = value.dtype.names
    if fields:
        structs = [{name: as_plain(item[name], limit) for name in fields} for item in value.flat]
        return _one_or_all(structs)
    if value.dtype.kind in "US":
        return _one_or_all([_text(item) for item in value.flat])
    if value.dtype == object:
        return [as_plain(item, limit) for item in value.flat]
    return value


def _text(item: str | bytes) -> str:
    """The rows of a char matrix are padded with spaces to one length."""
    text = item.decode("latin-1") if isinstance(item, bytes) else item
    return text.rstrip()


def _one_or_all(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else items
