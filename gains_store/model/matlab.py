"""The variables of a MATLAB .mat file, as plain Python values."""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import scipy.io

from ..errors import InputError, reading, size_text

_HEADER, _COMPRESSED, _OPAQUE = 128, 15, 17


def mat_variables(data: bytes, limit: int) -> tuple[dict[str, Any], list[str]]:
    """Also the names of the objects, such as a string, a datetime or a table, which cannot be read.

    `limit` is on the bytes that the file unpacks to.
    """
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's -v7.3 format is not read; use save(file, '-v7')")
    if data.startswith((b"# Created by Octave", b"# name:", b"Octave-1")):
        raise InputError("this is Octave's own format; use save('-v7', file)")
    kept, unread, size = [data], [], 0
    with reading("a .mat file"):
        if data[126:128] in (b"IM", b"MI") and all(data[:4]):  # version 4 has no header
            kept = [data[:_HEADER]]
            for element, unpacked, name in _elements(data):
                size += unpacked
                kept += [element] * (name is None)
                unread += [name] if name else []
        plain = b"".join(kept)
        if size <= limit:  # whole numbers are stored in fewer bytes than they take as doubles
            shapes = (shape for _, shape, _ in scipy.io.whosmat(io.BytesIO(plain)))
            size = max(size, 8 * sum(map(prod, shapes)))
        if size > limit:
            raise InputError(f"its arrays are larger than the limit of {size_text(limit)}")
        loaded = scipy.io.loadmat(io.BytesIO(plain))
    names = (name for name in loaded if not name.startswith("__"))
    return {name: as_plain(loaded[name], limit) for name in names}, unread


def _elements(data: bytes) -> Iterator[tuple[bytes, int, str | None]]:
    """Each variable's bytes, its unpacked size, and its name if it is an object."""
    order, at = "<" if data[126:128] == b"IM" else ">", _HEADER
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        element = start = data[at : (at := at + 8 + size)]
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(element[8:], 256)
        _, size, _, _, flags, tag, length = struct.unpack(f"{order}5I4x2I", start[:32].ljust(32))
        name = start[28 : 28 + (tag >> 16)] if tag >> 16 else start[32 : 32 + length]
        yield element, size, name.decode("latin-1") if flags & 0xFF == _OPAQUE else None


def as_plain(value: Any, limit: int) -> Any:
    """Cells become lists, structs dictionaries, and text str."""
    if hasattr(value, "toarray"):
        if 8 * prod(value.shape) > limit:
            raise InputError(f"its arrays are larger than the limit of {size_text(limit)}")
        return value.toarray()
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return MatlabObject()
    if not isinstance(value, np.ndarray):
        return value
    if names := value.dtype.names:
        structs = [{name: as_plain(item[name], limit) for name in names} for item in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind in "US":
        texts = [text.decode("latin-1") if isinstance(text, bytes) else text for text in value.flat]
        return [text.rstrip() for text in texts] if len(texts) != 1 else texts[0].rstrip()
    return [as_plain(item, limit) for item in value.flat] if value.dtype == object else value


class MatlabObject:
    """Stands for an object inside a struct or a cell."""
