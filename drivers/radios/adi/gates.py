"""The TDD core of a Pluto or an X-band platform, whose channels gate the converters' buffers.

A channel that is not running puts out its polarity. All channels take on theirs whenever the core is enabled, and only
then. A Pluto boots with both gates open although its polarities read 0, so what they read cannot simply be put back.
"""

import re
from collections.abc import Callable
from typing import Any

from drivers.support.errors import InputError

RECEIVE, TRANSMIT = 1, 2  # the channels
_LABEL = "iio-axi-tdd-0"
_TR_CHANNELS = (2, 4, 5)  # on the X-band platform, these switch between transmitting and receiving
_SYNCS = ("sync_internal", "sync_external")
_FIRST_TRANSMIT_GATE = (0, 39)  # in earlier Pluto firmware that channel is a reset, and must be low


def _polarity(core: Any, channel: int) -> Any:
    return core.find_channel(f"channel{channel}", True).attrs["polarity"]


def _open_polarities(context: Any, drives_tr: bool) -> dict[int, str]:
    """Return the polarity that lets samples pass, for each gate. A firmware that is not known is taken to be new."""
    version = re.match(r"v?(\d+)\.(\d+)", context.attrs.get("fw_version", ""))
    older = version and (int(version[1]), int(version[2])) < _FIRST_TRANSMIT_GATE
    return {RECEIVE: "1"} if drives_tr else {RECEIVE: "1", TRANSMIT: "0" if older else "1"}


def _core(context: Any) -> Any:
    return next((each for each in context.devices if _LABEL in (each.name, each.label)), None)


def closed_gates(context: Any, drives_tr: bool, samples_pass: Callable[[], bool]) -> set[int]:
    """`samples_pass` tries a read, which alone tells a fresh Pluto from one that a program has shut."""
    if (core := _core(context)) is None:
        return set()
    wanted = _open_polarities(context, drives_tr)
    if core.attrs["enable"].value == "1":
        return set(wanted)
    found = {channel: _polarity(core, channel).value for channel in wanted}
    if not drives_tr and set(found.values()) == {"0"} and samples_pass():
        return set()
    return {channel for channel in wanted if found[channel] != wanted[channel]}


def _apply(core: Any, polarities: dict[int, str]) -> None:
    """With no source of synchronisation the core is only armed, so no channel starts to pulse."""
    syncs = {core.attrs[name]: core.attrs[name].value for name in _SYNCS if core.attrs[name].value != "0"}
    core.attrs["enable"].value = "0"
    for sync in syncs:
        sync.value = "0"
    for channel, polarity in polarities.items():
        _polarity(core, channel).value = polarity
    core.attrs["enable"].value = "1"
    core.attrs["enable"].value = "0"
    for sync, value in syncs.items():
        sync.value = value


class Gates:
    """It outlives a reconnection, so the first state is the one that counts."""

    def __init__(self, drives_tr: bool = False) -> None:
        self._drives_tr = drives_tr
        self._found: tuple[dict[int, str], bool] | None = None  # the polarities, and whether the core was enabled

    def open(self, context: Any) -> None:
        if (core := _core(context)) is None:
            return
        wanted, enabled = _open_polarities(context, self._drives_tr), core.attrs["enable"].value == "1"
        if self._drives_tr and (enabled or any(_polarity(core, each).value != "0" for each in _TR_CHANNELS)):
            raise InputError(
                "The FPGA's TDD core is set to drive the T/R lines, which opening its receive gate would disturb. "
                "Stop the program that set it up, and let it disable the core, or restart the platform."
            )
        self._found = self._found or ({channel: _polarity(core, channel).value for channel in wanted}, enabled)
        _apply(core, wanted)

    def put_back(self, context: Any) -> None:
        """A Pluto's gates stay open, as after booting, unless another program had its core running."""
        if self._found is None or (core := _core(context)) is None:
            return
        polarities, enabled = self._found
        if enabled or self._drives_tr:
            _apply(core, polarities)
        if enabled:
            core.attrs["enable"].value = "1"
