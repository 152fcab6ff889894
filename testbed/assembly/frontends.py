"""Opening an experiment's front end: here, in a child process, or on another computer."""

from contextlib import ExitStack

from calibration.store import Calibration
from drivers.corrected import CorrectedFrontEnd
from drivers.frontend import FrontEnd
from drivers.support.errors import blaming, require
from testbed.assembly.world import open_simulator
from testbed.experiment.kits import KitFrontEnd
from testbed.experiment.schema import KIT_DRIVERS, STREAM_DRIVERS, Experiment
from testbed.experiment.streams import open_stream
from testbed.plugins import DRIVERS
from testbed.stream.child import Child
from testbed.stream.client import RemoteFrontEnd
from testbed.stream.keys import key_pair, public_key


def open_local(experiment: Experiment) -> FrontEnd:
    """Open the driver in this process, uncorrected."""
    driver = experiment.frontend.driver
    if driver == "sim":
        return open_simulator(experiment)
    if driver in KIT_DRIVERS:
        return KitFrontEnd(experiment)
    return open_stream(experiment) if driver in STREAM_DRIVERS else DRIVERS[driver](experiment.frontend.options)


def array_calibration(experiment: Experiment) -> Calibration | None:
    if experiment.array.calibration is None:
        return None
    with blaming("array.calibration"):
        calibration = Calibration.load(experiment.array.calibration)
        require(
            calibration.errors,
            f"{experiment.array.calibration} holds no element errors. Make it with `testbed calibrate array`.",
        )
    return calibration


def open_corrected(experiment: Experiment, own_process: bool = False) -> FrontEnd:
    """Open the front end with its array calibration applied."""
    frontend, calibration = experiment.frontend, array_calibration(experiment)
    errors = calibration.errors if calibration else None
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
            )
        elif own_process and frontend.driver not in DRIVERS.registered:  # what a call registered exists only here
            child = Child("testbed.node_process", experiment.model_dump_json())
            cleanup.callback(child.stop)
            opened = RemoteFrontEnd(child.address(), errors, patience_s=patience_s)
            opened.on_close = child.stop
        else:
            opened = open_local(experiment)
            cleanup.callback(opened.close)
            opened = CorrectedFrontEnd(opened, errors) if errors else opened
        cleanup.pop_all()
    return opened
