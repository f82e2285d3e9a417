"""CURVE keys, and the rule that nothing is exposed to the network by accident."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from ...gains_store.errors import InputError, located
from ...gains_store.files import FilePath, read_bytes
from .endpoints import Endpoint

Socket = zmq.Socket[bytes]
_DOMAIN = "jumpfilter"  # by the ZAP standard, a socket without a domain checks no client
_MAX_KEY_FILE_BYTES = 2**16
# A key is 40 characters of Z85, in quotes. This takes any printable ones but a space or a quote.
_QUOTED_KEY = rb"""["'](?P<key>[!#-&(-~]{40})["']"""


@dataclass(frozen=True)
class Security:
    """How a process proves who it is, and whom it trusts. The default stays on this machine.

    key: its own `.key_secret` file.
    allow: the `.key` files, or folders of them, of the peers that may connect where it binds.
    server_key: the `.key` file of the peer to which it connects.
    insecure: bind an address beyond this machine without keys.
    """

    key: FilePath | None = None
    allow: tuple[FilePath, ...] = ()
    server_key: FilePath | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.key is None and (self.allow or self.server_key):
            raise InputError("--allow and --server-key need this side's own --key")
        if self.key is not None and not (self.allow or self.server_key):
            raise InputError(
                "--key needs --allow, to list who may connect, or --server-key, to connect"
            )


def secure(socket: Socket, endpoint: Endpoint, security: Security) -> None:
    """Set a socket's options for its next bind or connect."""
    peer_keys = security.allow if endpoint.bind else security.server_key
    if not peer_keys or security.key is None:
        if endpoint.bind and not (endpoint.local or security.insecure):
            raise InputError(
                f"binding {endpoint.address} would let anyone on the network in; give --key and "
                "--allow (see `jumpfilter keygen`), or accept that with --insecure"
            )
        socket.set(zmq.PLAIN_SERVER, 0)  # which selects no security mechanism at all
        return
    socket.set(zmq.CURVE_SECRETKEY, _read_key(security.key, "secret"))
    socket.set(zmq.CURVE_PUBLICKEY, _read_key(security.key, "public"))
    if endpoint.bind:
        socket.set(zmq.CURVE_SERVER, 1)
        socket.set(zmq.ZAP_DOMAIN, _DOMAIN.encode())
        with suppress(zmq.ZMQError):  # where libzmq can, it then admits nobody without a doorman
            socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
    elif security.server_key is not None:
        socket.set(zmq.CURVE_SERVERKEY, _read_key(security.server_key, "public"))


def start_doorman(context: zmq.Context[Socket], security: Security) -> Callable[[], None]:
    """Check each CURVE client against the allow-list. Without this, CURVE admits any key.

    Returns the function that stops the checking.
    """
    if not security.allow:
        return lambda: None
    from zmq.auth.thread import ThreadAuthenticator

    allowed = _AllowList(security.allow)
    doorman = ThreadAuthenticator(context)
    doorman.configure_curve_callback(_DOMAIN, allowed)
    doorman.start()
    return doorman.stop


class _AllowList:
    """The public keys of the clients that may connect. pyzmq asks `callback` about each client."""

    def __init__(self, places: tuple[FilePath, ...]) -> None:
        files: list[Path] = []
        for place in map(Path, places):
            if place.is_dir():
                files += sorted(place.glob("*.key"))
            else:
                files.append(place)
        if not files:
            raise InputError("--allow names no .key file, so nobody could connect")
        self._keys = {_read_key(file, "public") for file in files}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


def generate_keys(stem: FilePath) -> tuple[str, str]:
    """Write STEM.key and STEM.key_secret as ZeroMQ certificates. Nothing is overwritten."""
    public, secret = zmq.curve_keypair()
    public_text = f'curve\n    public-key = "{public.decode()}"\n'
    secret_text = f'{public_text}    secret-key = "{secret.decode()}"\n'
    public_path = f"{os.fspath(stem)}.key"
    secret_path = f"{os.fspath(stem)}.key_secret"
    files = [(secret_path, secret_text, 0o600), (public_path, public_text, 0o644)]
    created: list[str] = []
    try:
        for path, text, permissions in files:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, permissions)
            created.append(path)
            with open(descriptor, "w") as file:
                file.write(text)
    except OSError as error:
        for half_of_a_pair in created:
            os.unlink(half_of_a_pair)
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return public_path, secret_path


def _read_key(path: FilePath, kind: str) -> bytes:
    """The "public" or the "secret" key in a certificate."""
    with located(path):
        text = read_bytes(path, _MAX_KEY_FILE_BYTES)
        text = text.replace(b"\0", b"")  # Windows editors may save UTF-16
        match = re.search(kind.encode() + rb"-key\s*=\s*" + _QUOTED_KEY, text)
        if match is None:
            suffix = ".key_secret" if kind == "secret" else ".key"
            raise InputError(f"no {kind} key in it; give a {suffix} file from `jumpfilter keygen`")
        return match["key"]
