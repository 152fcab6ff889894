"""Checking a kit step by step, with a fix for each failure."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial

import numpy as np

from drivers.array.pace import fastest_for_echoes_m_s, fastest_turn_deg_s
from drivers.driver import Finding, Setup
from drivers.radios.adi.connection import within
from drivers.radios.adi.discovery import open_context
from drivers.radios.adi.gates import RECEIVE, TRANSMIT, closed_gates
from drivers.radios.adi.kits import TRANSCEIVER
from drivers.radios.adi.library import library_versions
from drivers.radios.adi.plan import KitPlan
from drivers.radios.adi.radio import KitRadio
from drivers.radios.adi.startup import StartupCheck
from drivers.radios.adi.transceiver import delivers_samples
from drivers.support.errors import RadioError, TestbedError
from drivers.support.numerics import decibels


def check_address(key: str, uri: str, names: tuple[str, ...], chips: tuple[str, ...]) -> Finding:
    try:
        within(8, lambda: open_context(uri, names, chips))
    except TestbedError as error:
        unreachable = f"{uri} is not reachable ({error}). Check the address, the cable and the kit's power"
        return Finding(key, False, f"{error if str(error).startswith(f'{uri} lacks') else unreachable}.")
    return Finding(key, True, f"{uri} has {', '.join([*chips, *names])}.")


def check_gates(plan: KitPlan, addresses: dict[str, str]) -> Finding:
    """A closed gate is no failure, since a run opens it. It would stop the vendor's own examples, though."""
    sender = "transmitter.uri" if "transmitter.uri" in addresses else "frontend.sdr_uri"
    gates = {"receive": (addresses.get("frontend.sdr_uri", addresses["frontend.uri"]), RECEIVE)}
    if plan.setup.transmitter:
        gates["transmit"] = addresses[sender], TRANSMIT
    platform = addresses["frontend.uri"] if plan.setup.options.driver == "xband" else None
    uris = {uri for uri, _ in gates.values()}
    found = {uri: within(20, partial(_closed_gates, uri, uri == platform)) for uri in uris}
    closed = [name for name, (uri, channel) in gates.items() if channel in found[uri]]
    if not closed:
        return Finding("gates", True, "No TDD core holds the samples back.", {"closed": closed})
    detail = f"The TDD core's {' and '.join(closed)} gate is closed. A run opens it."
    return Finding("gates", True, detail, {"closed": closed})


def _closed_gates(uri: str, drives_tr: bool) -> set[int]:
    return closed_gates(open_context(uri, ()), drives_tr, partial(delivers_samples, uri))


def check_leak(radio: KitRadio, check: StartupCheck) -> Finding:
    if radio.leak is None:
        return Finding("leak", True, "With every element off, the kit's own transmitter is not heard.")
    one_element = np.mean([check.pilot_power(check.all_on * alone[:, None]) for alone in np.eye(len(check.all_on))])
    level_db = float(decibels(radio.leak.power / radio.counts_per_unit**2 / max(float(one_element), 1e-6)))
    detail = (
        f"The kit's own transmitter reaches its receivers at {level_db:+.1f} dB of one element's signal. "
        "That is taken out of every capture."
    )
    return Finding("leak", True, detail, {"transmit_leak_db": level_db})


def check_pace(radio: KitRadio, check: StartupCheck, plan: KitPlan) -> Finding:
    """Time captures whose beams all differ, as a run's do. An emulated kit's rate is that of its world's clock."""
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((21, len(check.all_on), 1)))
    limits, samples, times = radio.settings.kit.limits(), plan.receiver.samples_needed(252), []
    for each in turns:
        times.append(radio.acquire(limits.realise(check.all_on * each * (1.5 + each.real)), samples).time)
    period_s = float(np.median(np.diff(times))) / plan.symbol_rate_hz
    between_s = max(period_s - samples / radio.settings.sample_rate_hz, 0.0)
    turn_deg_s, echoes_m_s = (
        rule(plan.geometry, 1 / period_s) for rule in (fastest_turn_deg_s, fastest_for_echoes_m_s)
    )
    flag = "shows loss within a capture" if radio.watches_overflow else "is always set, and so is ignored"
    return Finding(
        "captures",
        True,
        f"The kit gave {1 / period_s:.0f} captures a second. That follows a bearing that turns by up to about "
        f"{turn_deg_s:.0f}° a second, which is {3 * np.radians(turn_deg_s):.2g} m/s at 3 m, and echoes up to "
        f"{echoes_m_s:.2g} m/s. {1e3 * between_s:.1f} ms pass between two, {radio.stale_reads} reads are thrown away, "
        f"and the overflow flag {flag}.",
        {"between_captures_s": between_s, "stale_reads": radio.stale_reads, "overflow_flag": radio.watches_overflow}
        | {"captures_per_s": 1 / period_s, "fastest_turn_deg_s": turn_deg_s},
    )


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
                check_address(
                    key, uri, *((plan.kit.devices, plan.kit.chips) if key == "frontend.uri" else (TRANSCEIVER, ()))
                )
                for key, uri in place.addresses.items()
            ]
            yield from reached
            if not all(finding.passed for finding in reached):
                return
            stage = "gates"
            yield check_gates(plan, place.addresses)
            stage = "start-up"
            radio, check = plan.connect(place, cleanup)
            if setup.options.search_carrier:
                carrier_hz = plan.kit.carrier_hz
                yield Finding(
                    "carrier", True, f"The tone is at {carrier_hz / 1e9:.6f} GHz.", {"carrier_hz": carrier_hz}
                )
            try:
                found = check.run()
                spectrum = "mirrored" if found.mirrored else "upright"
                noise = f"an element's noise is {found.noise_rms_counts:.1f} counts rms"
                detail = (
                    f"The {'source' if setup.pilotless else 'pilot'} is heard, the spectrum is {spectrum}, and {noise}."
                )
                offsets_hz = [] if plan.receiver.lock is None else (plan.receiver.lock * plan.symbol_rate_hz).tolist()
                measured = asdict(found) | {"frequency_offsets_hz": offsets_hz}
                yield Finding(stage, not found.warnings, " ".join([detail, *found.warnings]), measured)
            except RadioError as error:
                yield Finding(stage, False, str(error))
            if radio.settings.transmit_output:
                stage = "leak"
                yield check_leak(radio, check)
            stage = "captures"
            yield check_pace(radio, check, plan)
            stage = "elements"
            yield from check_elements(check, analog=bool(plan.kit.chips))
    except RadioError as error:
        yield Finding(stage, False, str(error))
