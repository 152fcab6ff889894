"""Opening an experiment's front end: here, in a child process, or on another computer."""

import secrets
from contextlib import ExitStack, closing
from functools import partial

from calibration.store import Calibration
from drivers.corrected import CorrectedFrontEnd
from drivers.driver import Setup
from drivers.frontend import Capabilities, FrontEnd
from drivers.registry import DRIVERS, driver_named
from drivers.support.errors import blaming, require
from drivers.waveform.ofdm.options import SOUNDED, OfdmTable
from testbed.assembly import scene
from testbed.assembly.patterns import read_pattern, with_pattern
from testbed.assembly.world import build_world, rays_carrier_hz
from testbed.experiment.schema import Experiment
from testbed.stream.child import Child
from testbed.stream.client import RemoteFrontEnd
from testbed.stream.keys import key_pair, public_key


class _Described:
    def __init__(self, inner: FrontEnd, capabilities: Capabilities) -> None:
        self.capture, self.close, self.capabilities = inner.capture, inner.close, capabilities


def setup_of(experiment: Experiment) -> Setup:
    link, shares = experiment.link, [group.chains or 0 for group in experiment.tracked]
    carrier_hz = experiment.frontend.carrier_hz or rays_carrier_hz(experiment)
    return Setup(
        options=experiment.frontend.model_copy(update={"carrier_hz": carrier_hz}),
        array=experiment.array,
        waveform=experiment.waveform,
        transmitter=experiment.transmitter,
        impairments=experiment.impairments,
        pilots=partial(scene.sent_by_users, experiment),
        taps=max(group.tap_count for group in experiment.tracked),
        pilot_amplitude=scene.pilot_amplitude(experiment),
        reference_channel=link.reference_channel if link.pilots == "reference" else None,
        every_element=experiment.tracker.beams == "full",
        group_chains=sum(shares) if all(shares) else None,
        pilotless=experiment.pilotless,
        band_hz=(link.band_hz[0], link.band_hz[1]) if link.band_hz else None,
        sounding=str(link.pilots) if link.pilots in SOUNDED else None,
        ofdm=experiment.ofdm or OfdmTable(),
        world=partial(build_world, experiment),
    )


def open_local(experiment: Experiment) -> FrontEnd:
    """Open the driver in this process, uncorrected."""
    return driver_named(experiment.frontend.driver).open(setup_of(experiment))


def array_calibration(experiment: Experiment) -> Calibration | None:
    """Without one of its own, the array takes any delays between its chains from its pattern."""
    if experiment.array.calibration is None:
        if experiment.array.pattern is None:
            return None
        with blaming(f"array.pattern ({experiment.array.pattern.name})"):
            conditions = read_pattern(experiment.array.pattern).conditions
        return conditions if conditions and conditions.errors and conditions.errors.chain_delays.any() else None
    with blaming("array.calibration"):
        calibration = Calibration.load(experiment.array.calibration)
        require(
            calibration.errors,
            f"{experiment.array.calibration} holds no element errors. Make it with `testbed calibrate array`.",
        )
    return calibration


def open_corrected(experiment: Experiment) -> FrontEnd:
    """Open the front end with its array calibration applied, and with its pattern in its geometry."""
    with ExitStack() as cleanup:
        opened = cleanup.enter_context(closing(open_calibrated(experiment, array_calibration(experiment))))
        if experiment.array.pattern:
            opened = _Described(opened, with_pattern(experiment, opened.capabilities))
        cleanup.pop_all()
    return opened


def open_calibrated(experiment: Experiment, calibration: Calibration | None, own_process: bool = False) -> FrontEnd:
    frontend, errors = experiment.frontend, calibration.errors if calibration else None
    # The radio is given up on first, so that its own cause is the one reported.
    patience_s = frontend.timeout_s + 1
    with ExitStack() as cleanup:
        opened: FrontEnd
        if frontend.driver == "remote":
            keys = key_pair(frontend.key) if frontend.key else None
            opened = RemoteFrontEnd(
                frontend.address or "",
                errors,
                keys,
                public_key(frontend.node_key) if frontend.node_key else None,
                patience_s,
                frontend.reconnect_s,
            )
        elif own_process and frontend.driver not in DRIVERS.registered:  # what a call registered exists only here
            secret = secrets.token_hex(16)
            child = Child("testbed.assembly.node_process", f"{secret} {experiment.model_dump_json()}")
            cleanup.callback(child.stop)
            opened = RemoteFrontEnd(child.address(), errors, patience_s=patience_s, session=secret)
            opened.on_close = child.stop
        else:
            opened = open_local(experiment)
            cleanup.callback(opened.close)
            opened = CorrectedFrontEnd(opened, errors) if errors else opened
        if calibration:
            cleanup.callback(opened.close)
            calibration.require_same_sync(opened.capabilities, "array.calibration")
        cleanup.pop_all()
    return opened
