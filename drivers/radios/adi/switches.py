"""The switches that a driver throws, remembered as they were found so that closing can put them back."""

from collections.abc import Iterator
from typing import Any

from drivers.radios.adi.discovery import Found
from drivers.radios.adi.gates import Gates
from drivers.support.errors import RadioError

Switch = tuple[str, str, bool, str]  # the device's id, a channel or "", whether that is an output, the attribute

# What receiving needs, in the order of switching on. With its bias output off, an external LNA biases itself.
_CHIP_OFF = "tx_en tr_source tr_spi sequencer_enable beam_mem_enable bias_mem_enable lna_bias_out_enable"
_CHIP_ON = "rx_vga_enable rx_vm_enable rx_lna_enable rx_en"
# What the Phaser's own `configure` changes besides.
_CHIP_CONFIGURED = (
    "pol sw_drv_en_pol sw_drv_en_tr sw_drv_tr_state tx_vga_enable tx_vm_enable tx_drv_enable "
    "bias_current_rx bias_current_rx_lna bias_current_tx bias_current_tx_drv"
)


def _needed(device: Any, transmits: bool) -> Iterator[tuple[Switch, str | None]]:
    """Yield each switch of a device that may be thrown, with the value that is needed, if one is."""
    found = Found(device.id, device.name or "", None)
    if found.is_chip:
        for names, value in ((_CHIP_OFF, "0"), (_CHIP_ON, "1"), (_CHIP_CONFIGURED, None)):
            for name in names.split():
                yield (device.id, "", False, name), value
        for channel in range(4):
            yield (device.id, f"voltage{channel}", False, "powerdown"), "0"
    elif found.name.startswith("ad9361-phy"):
        yield (device.id, "", False, "ensm_mode"), "fdd"
        yield (device.id, f"altvoltage{int(transmits)}", True, "powerdown"), "0"
    elif found.name == "adf4159":
        for name in ("frequency", "powerdown", "ramp_mode"):
            yield (device.id, "altvoltage0", True, name), None
    elif "xud_control" in (found.name, device.label):  # its other lines switch between transmitting and receiving
        yield (device.id, "voltage0", True, "raw"), "1"  # the high receive gain
    elif found.name == "one-bit-adc-dac":
        for channel in device.channels:
            if channel.output:
                yield (device.id, channel.id, True, "raw"), None


def _attribute(context: Any, switch: Switch) -> Any:
    owner = context.find_device(switch[0])
    owner = owner.find_channel(switch[1], switch[2]) if owner and switch[1] else owner
    return owner.attrs.get(switch[3]) if owner else None


class Switches:
    """It outlives a reconnection, so the first state is the one that is put back."""

    def __init__(self, gates: Gates) -> None:
        self._gates = gates
        self._found: dict[str, dict[Switch, str]] = {}

    def switch_on(self, uri: str, context: Any, transmits: bool = False) -> None:
        found = self._found.setdefault(uri, {})
        for device in (each for each in context.devices if each.id not in context.spare_chips):
            for switch, needed in _needed(device, transmits):
                if (attribute := _attribute(context, switch)) is None:
                    continue
                found.setdefault(switch, now := attribute.value)
                if needed not in (None, now):
                    attribute.value = needed
                    if attribute.value != needed:
                        raise RadioError(
                            f"{device.label or device.name} keeps {switch[3]} at {now}, and needs {needed}"
                        )
        self._gates.open(context)

    def put_back(self, uri: str, context: Any) -> None:
        self._gates.put_back(context)
        for switch, value in reversed(self._found.get(uri, {}).items()):
            attribute = _attribute(context, switch)
            if attribute is not None and attribute.value != value:
                attribute.value = value
