import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from drivers.radios.adi.driver import KitFrontEnd
from drivers.radios.adi.plan import KitPlan
from testbed import load_experiment
from testbed.assembly.frontends import setup_of


@pytest.fixture(autouse=True)
def no_settling_time(monkeypatch):
    """The vendor's constructor waits for supplies that the emulator does not have."""
    monkeypatch.setattr("adi.cn0566.sleep", lambda seconds: time.sleep(0))


@pytest.fixture
def emulated():
    """Start a kit's emulator. `.open()` connects the driver, and `.settings` point an experiment at it."""
    with ExitStack() as cleanup:

        def start(name, settings=()):
            experiment = load_experiment(name, settings)
            place = KitPlan(setup_of(experiment)).locate(cleanup)

            def device(wanted, key="frontend.uri"):
                return next(d for d in place.bench.servers[key].devices.values() if wanted in (d.name, d.label))

            return SimpleNamespace(
                bench=place.bench,
                device=device,
                settings=place.addresses | {"frontend.emulate": False},
                open=lambda changes=(): cleanup.enter_context(
                    closing(KitFrontEnd(setup_of(load_experiment(experiment, changes)), place))
                ),
            )

        yield start
