"""Checking a kit step by step, with a fix for each failure."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from drivers.driver import Finding, Setup
from drivers.radios.adi.connection import within
from drivers.radios.adi.kits import TRANSCEIVER
from drivers.radios.adi.library import library_versions
from drivers.radios.adi.plan import KitPlan
from drivers.radios.adi.startup import StartupCheck
from drivers.radios.adi.transceiver import missing_devices
from drivers.support.errors import RadioError, TestbedError


def check_address(key: str, uri: str, expected: tuple[str, ...]) -> Finding:
    try:
        problem = within(8, lambda: missing_devices(uri, expected))
    except TestbedError as error:
        problem = f"{uri} is not reachable ({error}). Check the address, the cable and the kit's power"
    return Finding(key, not problem, f"{problem}." if problem else f"{uri} has {', '.join(expected)}.")


def check_elements(check: StartupCheck, analog: bool) -> Iterator[Finding]:
    """Switch the elements on one at a time, and see on which chain each one's signal and noise arrive."""
    if not analog:
        gains = check.pilot_gains(check.all_on)
        powers = np.zeros(len(check.all_on)) if gains is None else np.sum(abs(gains) ** 2, axis=0)
        for element, power in enumerate(powers, 1):
            heard = bool(power > max(0.003 * powers.max(), 15))
            yield Finding(
                f"element {element}",
                heard,
                "hears the pilot." if heard else "hears no pilot. Check its antenna and cable.",
            )
        return
    silent = check.power(0 * check.all_on)
    rises = np.array([check.power(check.all_on * alone[:, None]) - silent for alone in np.eye(len(check.all_on))])
    typical = np.median(rises.max(axis=1))
    for element, (rise, wired) in enumerate(zip(rises, check.all_on, strict=True), 1):
        expected, found = int(abs(wired).argmax()), int(rise.argmax())
        if rise[found] <= max(0.03 * typical, 0.2 * silent[found]):
            yield Finding(
                f"element {element}", False, "is silent. Check the chip's supply; `calibrate array` marks it dead."
            )
        elif found != expected:
            detail = f"answers on chain {found}, not {expected}. Swap the cables, or set frontend.chain_map."
            yield Finding(f"element {element}", False, detail)
        else:
            yield Finding(f"element {element}", True, f"answers on chain {expected}.")


def examine(setup: Setup) -> Iterator[Finding]:
    """Check the installation, the addresses, the start-up and the elements, stopping where the rest cannot be tried."""
    plan, stage = KitPlan(setup), "libraries"
    try:
        with ExitStack() as cleanup:
            place = plan.locate(cleanup)
            yield Finding(stage, True, library_versions())
            reached = [
                check_address(key, uri, plan.kit.devices if key == "frontend.uri" else TRANSCEIVER)
                for key, uri in place.addresses.items()
            ]
            yield from reached
            if not all(finding.passed for finding in reached):
                return
            stage = "start-up"
            check = plan.connect(place, cleanup)[1]
            try:
                found = check.run()
                spectrum = "mirrored" if found.mirrored else "upright"
                noise = f"an element's noise is {found.noise_rms_counts:.1f} counts rms"
                detail = f"The pilot is heard, the spectrum is {spectrum}, and {noise}."
                yield Finding(stage, not found.warnings, " ".join([detail, *found.warnings]))
            except RadioError as error:
                yield Finding(stage, False, str(error))
            stage = "elements"
            yield from check_elements(check, analog=bool(plan.kit.chips))
    except RadioError as error:
        yield Finding(stage, False, str(error))
