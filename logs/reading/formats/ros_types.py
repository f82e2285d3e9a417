"""Decoding ROS's messages, by the definitions in their bag or else those of its distribution."""

from functools import partial
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from ....gains_store.errors import InputError, unknown
from .topics import Decoder

_DISTROS = {store.value[5:]: store for store in Stores if store.value.startswith("ros2_")}


def ros_decoder(
    encoding: str, kind: str, language: str, definition: str, distro: str | None
) -> Decoder:
    if kind.count("/") == 1:
        kind = kind.replace("/", "/msg/")
    if not definition:
        return _by_distro(kind, distro)
    store, types = get_typestore(Stores.EMPTY), dict[str, Any]()
    if "idl" in language:
        for part in definition.split("=" * 80 + "\n"):
            body = part.partition("\n")[2] if part.startswith("IDL: ") else part
            types |= get_types_from_idl(body) if body.strip() else {}
    else:
        types |= get_types_from_msg(definition, kind)
    store.register(types)
    return partial(
        store.deserialize_cdr if encoding == "cdr" else store.deserialize_ros1, typename=kind
    )


def _by_distro(kind: str, distro: str | None) -> Decoder:
    store = get_typestore(_DISTROS.get(distro or "", Stores.LATEST))
    if kind not in store.fielddefs:
        raise InputError(f"the bag does not define {kind}, and it is none of ROS's own types")

    def decode(data: bytes) -> Any:
        try:
            return store.deserialize_cdr(data, kind)
        except Exception:
            whose = distro if distro in _DISTROS else "the latest ROS 2"
            raise InputError(
                f"it is not a {kind} as {whose} defines it; name the distribution that recorded "
                f"it with --ros-distro, which is one of {', '.join(_DISTROS)}"
            ) from None

    return decode


def check_distro(name: str) -> None:
    if name not in _DISTROS:
        raise unknown("--ros-distro", name, _DISTROS)
