"""Making an emulated context like the one in a user's report: its names, labels, order and values."""

from typing import Any

from drivers.radios.adi.discovery import Found, place_chips
from drivers.radios.adi.emulator.devices import Adar1000, Device
from drivers.support.errors import InputError


def like(devices: list[Device], context: dict[str, Any]) -> dict[str, Device]:
    """Return the report's devices by id. Those that the emulator models keep their behaviour."""
    try:
        found = [
            Found(str(each["id"]), str(each["name"]), each["label"] and str(each["label"]))
            for each in context["devices"]
        ]
        chips = {each.label or "": each for each in devices if isinstance(each, Adar1000)}
        models: dict[str, Device] = {
            each.id: chips[label] for label, each in place_chips(found, list(chips))[0].items()
        }
        by_name = {each.name: each for each in devices if not isinstance(each, Adar1000)}
        return {
            each.id: _dressed(models.get(each.id) or by_name.pop(each.name, Device("")), each, reported)
            for each, reported in zip(found, context["devices"], strict=True)
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"a context in it is damaged, or could not be reached ({error!r}).") from error


def _dressed(device: Device, found: Found, reported: dict[str, Any]) -> Device:
    device.name, device.label = found.name, found.label
    places = {("", ""): reported["attributes"]} | {
        ("OUTPUT" if each["output"] else "INPUT", str(each["id"])): each["attributes"] for each in reported["channels"]
    }
    device.scan = [each for each in device.scan if each[:2] in places]
    device.values = {key: value for key, value in device.values.items() if key[:2] in places or key[0] == "DEBUG"}
    for place, attributes in places.items():
        device.add(*place, **{name: value for name, value in attributes.items() if value is not None})
    return device
