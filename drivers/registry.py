"""A name gives a radio, built-in and plug-in alike. A new built-in radio needs its lines here, and nowhere else."""

from collections.abc import Callable
from typing import Any

from drivers.driver import Driver, Setup
from drivers.frontend import FrontEnd
from drivers.iq.opening import open_iq
from drivers.iq.source import IqSource
from drivers.radios import gnuradio, kraken
from drivers.radios.adi import driver as adi
from drivers.radios.adi.kits import KITS
from drivers.radios.recording import csi_driver as csi
from drivers.radios.recording import driver as recording
from drivers.radios.simulator import driver as simulator
from drivers.radios.soapy import driver as soapy
from drivers.support.plugins import Registry

DRIVERS = Registry(
    "beamspace_testbed.drivers",
    {
        "sim": simulator.DRIVER,
        **dict.fromkeys(KITS, adi.DRIVER),
        "recording": recording.DRIVER,
        "csi": csi.DRIVER,
        "gnuradio": gnuradio.DRIVER,
        "kraken": kraken.DRIVER,
        "soapy": soapy.DRIVER,
    },
)


class BuiltInOptions(
    recording.RecordingOptions, gnuradio.GnuRadioOptions, adi.KitOptions, soapy.SoapyOptions, simulator.SimulatorOptions
):
    """[frontend] takes every built-in radio's keys, so that changing the driver alone never spoils a file."""


def register_driver(name: str, open_front_end: Driver | Callable[[dict[str, Any]], FrontEnd | IqSource]) -> None:
    """Offer a radio as `frontend.driver = name`: a Driver, or a function that opens it from `[frontend.options]`."""
    DRIVERS.register(name, open_front_end)


def driver_named(name: str) -> Driver:
    if isinstance(found := DRIVERS[name], Driver):
        return found

    def open_plain(setup: Setup) -> FrontEnd:
        opened = found(setup.options.options)
        return open_iq(setup, opened) if isinstance(opened, IqSource) else opened

    return Driver(open_plain)
