"""Decoding ROS's messages, by the definitions in their bag or else those of its distribution."""

import re
from functools import lru_cache, partial
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from ....gains_store.errors import InputError, unknown
from .packets import Decoder, MessageType

_DISTROS = {
    store.value.removeprefix("ros2_"): store for store in Stores if store.value.startswith("ros2_")
}
_IDL_DIVIDER = "=" * 80 + "\n"  # stands between the types of one definition


@lru_cache(64)  # Many topics have one type, and a decoder is slow to make.
def ros_decoder(message_type: MessageType, distro: str | None) -> Decoder:
    name = message_type.name
    if name.count("/") == 1:  # The library knows ROS 1's package/Type as package/msg/Type.
        name = name.replace("/", "/msg/")
    if not message_type.definition:
        return _by_distro(name, distro)

    store = get_typestore(Stores.EMPTY)
    if "idl" in message_type.language:
        store.register(_idl_types(message_type.definition))
    else:
        store.register(get_types_from_msg(message_type.definition, name))
    if message_type.encoding == "cdr":
        return partial(store.deserialize_cdr, typename=name)
    return partial(store.deserialize_ros1, typename=name)


def _idl_types(definition: str) -> dict[str, Any]:
    types: dict[str, Any] = {}
    for part in definition.split(_IDL_DIVIDER):
        if part.startswith("IDL: "):  # This line is a title, and not itself IDL.
            _, _, part = part.partition("\n")
        part = re.sub(r"(?m)^\s*#.*", "", part)  # What an #include names is another of the parts.
        if part.strip():
            types |= get_types_from_idl(part)
    return types


def _by_distro(name: str, distro: str | None) -> Decoder:
    store = get_typestore(_DISTROS.get(distro or "", Stores.LATEST))
    if name not in store.fielddefs:
        raise InputError(f"the bag does not define {name}, and it is none of ROS's own types")

    def decode(data: bytes) -> Any:
        try:
            return store.deserialize_cdr(data, name)
        except Exception:
            whose = distro if distro in _DISTROS else "the latest ROS 2"
            raise InputError(
                f"it is not a {name} as {whose} defines it; name the distribution that recorded "
                f"it with --ros-distro, which is one of {', '.join(_DISTROS)}"
            ) from None

    return decode


def check_distro(name: str) -> None:
    if name not in _DISTROS:
        raise unknown("--ros-distro", name, _DISTROS)
