"""A kit as it is found, for a bug report: every device with its attributes, and nothing that tells whose it is."""

import re
from contextlib import ExitStack
from functools import partial
from typing import Any

from drivers.driver import Setup
from drivers.radios.adi.connection import within
from drivers.radios.adi.discovery import Found, open_context
from drivers.radios.adi.plan import KitPlan
from drivers.support.errors import RadioError, TestbedError

_PRIVATE = re.compile(r"serial|uri|addr|\bip\b|\bmac\b|_mac|host|unique|uuid|^usb", re.IGNORECASE)


def _values(attributes: dict[str, Any]) -> dict[str, str | None]:
    def read(attribute: Any) -> str | None:
        try:
            return attribute if isinstance(attribute, str) else attribute.value
        except (OSError, UnicodeError):  # many can only be written
            return None

    return {name: read(each) for name, each in attributes.items() if not _PRIVATE.search(name)}


def _context(uri: str) -> dict[str, Any]:
    context = open_context(uri, ())
    devices = [
        vars(Found.of(device))
        | {
            "attributes": _values(device.attrs),
            "channels": [
                {"id": each.id, "name": each.name, "output": each.output, "attributes": _values(each.attrs)}
                for each in device.channels
            ],
        }
        for device in context.devices
    ]
    # The description starts with the address and the host's name; the kernel's version follows them.
    system = re.search(r"Linux \S+ (.*)", context.description or "")
    return {
        "description": f"Linux {system[1]}" if system else "",
        "iiod": ".".join(map(str, context.version)),
        "attributes": _values(context.attrs),
        "devices": devices,
    }


def describe(setup: Setup) -> dict[str, Any]:
    """Return each context by its key in the experiment. Nothing is written, so this is the state before any run."""
    contexts: dict[str, Any] = {}
    with ExitStack() as cleanup:
        try:
            addresses = KitPlan(setup).locate(cleanup).addresses
        except RadioError:
            return contexts
        for key, uri in addresses.items():
            try:
                contexts[key] = within(60, partial(_context, uri))
            except TestbedError as error:
                contexts[key] = {"error": str(error)}
    return contexts
