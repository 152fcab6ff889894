"""CURVE keys, in ZeroMQ's own certificate files."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.auth

from drivers.support.errors import InputError
from drivers.support.files import read_text


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes


def generate_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key, to hand out, and STEM.key_secret, which only its owner can read."""
    files = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    if any(file.exists() for file in files):
        raise InputError(f"{files[0]} or its secret exists, and a key is never overwritten. Choose another name.")
    stem.parent.mkdir(parents=True, exist_ok=True)
    os.close(os.open(files[1], os.O_CREAT | os.O_EXCL, 0o600))
    zmq.auth.create_certificates(stem.parent, stem.name)
    return files


def _key(path: Path, kind: str) -> bytes:
    found = re.search(
        rf'^\s*{kind}-key\s*=\s*"([0-9a-zA-Z.:+=^!/*?&<>()\[\]{{}}@%$#-]{{40}})"', read_text(path), re.MULTILINE
    )
    if not found:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(f"{path} holds no {kind} key. Give the {suffix} file that `testbed keygen` wrote.")
    return found[1].encode()


def public_key(path: Path) -> bytes:
    return _key(path, "public")


def key_pair(path: Path) -> KeyPair:
    return KeyPair(_key(path, "public"), _key(path, "secret"))


class ClientList:
    """Admits the clients whose public keys are in these files, or in these folders' .key files."""

    def __init__(self, paths: list[Path]) -> None:
        files = [file for path in paths for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
        if not files:
            raise InputError("A node with a key admits only listed clients, and none is listed. Add --client FILE.key.")
        self._keys = {public_key(file) for file in files}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys
