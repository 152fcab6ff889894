"""TCP addresses as users give them."""

import ipaddress
import re

from drivers.support.errors import InputError


def split_address(address: str, key: str) -> tuple[str, int]:
    """Return the host and port of "tcp://HOST:PORT". A port of * is 0: any that is free."""
    match = re.fullmatch(r"(?:tcp://)?([\w.*-]+):(\d{1,5}|\*)", address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f'{key} is {address!r}. Give an address such as "tcp://127.0.0.1:5555".')
    return "127.0.0.1" if match[1] == "localhost" else match[1], 0 if match[2] == "*" else int(match[2])


def zmq_address(address: str, key: str) -> str:
    host, port = split_address(address, key)
    return f"tcp://{host}:{port or '*'}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
