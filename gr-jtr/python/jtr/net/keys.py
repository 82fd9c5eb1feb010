"""CURVE keys, in ZeroMQ's own certificate files: one pair for the fusion process and one for its clients."""

from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from jtr.errors import InputError

_KEY_CHARACTERS = 40


def make_keys(folder: Path) -> None:
    """Write `fusion.key`, `node.key` and a `.key_secret` for each into a new folder that only its owner can read."""
    _check_curve()
    if folder.exists():
        raise InputError(f"{folder} exists; name a new folder, so that no key in use is replaced")
    folder.mkdir(mode=0o700, parents=True)
    for name in ("fusion", "node"):
        _, secret_path = zmq.auth.create_certificates(folder, name)
        Path(secret_path).chmod(0o600)


def secure_server(socket: zmq.Socket, folder: Path) -> None:
    socket.curve_publickey, socket.curve_secretkey = _read(folder / "fusion.key_secret", secret=True)
    socket.curve_server = True


def secure_client(socket: zmq.Socket, folder: Path) -> None:
    socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = read_client_keys(folder)


def read_client_keys(folder: Path) -> list[bytes]:
    """Return a node's public and secret keys, and the fusion process's public one."""
    return _read(folder / "node.key_secret", secret=True) + _read(folder / "fusion.key", secret=False)


def _read(path: Path, *, secret: bool) -> list[bytes]:
    _check_curve()
    try:
        found = zmq.auth.load_certificate(path)[: 1 + secret]
        keys = [key for key in found if key and len(key) == _KEY_CHARACTERS and z85.decode(key)]
    except (OSError, ValueError, KeyError, IndexError):
        keys = []
    if len(keys) != 1 + secret:
        raise InputError(f"{path} is missing or holds no key; copy it from the folder of `jtr fuse --make-keys`")
    return keys


def _check_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this libzmq was built without CURVE; install pyzmq from PyPI")
