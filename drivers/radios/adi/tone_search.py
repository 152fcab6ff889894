"""Sweeping a kit's range for a source's tone, such as that of the HB100 in a Phaser's box."""

import logging
from functools import partial

import numpy as np

from drivers.radios.adi.radio import KitRadio
from drivers.support.errors import InputError, RadioError
from drivers.waveform.pilotless import TONE_PLACE, strongest_tone

_SAMPLES = 8192
_SWEEP_RATE_HZ = 30e6  # the most that a Pluto gives on two channels
_STEP = 0.38  # of the sample rate: each frequency is heard once away from 0 Hz and from the filter's edge
_TOLERANCE = 0.002  # of the sample rate, for drift between two looks
_STEPS_BETWEEN_NEWS = 20


def _tone_at(radio: KitRadio, carrier_hz: float, rate_hz: float, keep_if: bool) -> float | None:
    """Return the strongest line in cycles a sample, or None. One element on each chain hears in all directions."""
    try:
        radio.retune(carrier_hz, rate_hz, keep_if)
    except InputError:
        return None
    kit = radio.settings.kit
    wired = kit.limits().connections(kit.elements, kit.chains)
    samples = radio.acquire((wired & (wired.cumsum(axis=0) == 1)).astype(complex), _SAMPLES, at_once=True).samples.T
    return strongest_tone(samples - samples.mean(axis=0))


def find_tone(radio: KitRadio, keep_if: bool) -> float:
    """Return the frequency of the tone nearest to the carrier, and leave the kit tuned just beside it.

    A line is believed only if it moves as it should when the kit is retuned. The receiver's own spurs do not.
    """
    run_rate_hz, start_hz = radio.settings.sample_rate_hz, radio.settings.carrier_hz
    rate_hz, (low_hz, high_hz) = max(run_rate_hz, _SWEEP_RATE_HZ), radio.settings.kit.carrier_range_hz
    steps = np.arange(np.ceil((low_hz - start_hz) / rate_hz / _STEP), (high_hz - start_hz) / rate_hz / _STEP)
    carriers_hz = start_hz + steps[np.argsort(abs(steps), kind="stable")] * _STEP * rate_hz
    log, tone_at = logging.getLogger("testbed"), partial(_tone_at, radio, rate_hz=rate_hz, keep_if=keep_if)
    log.info("Searching for a tone, outward from %.3f GHz.", start_hz / 1e9)
    for step, carrier_hz in enumerate(carriers_hz.tolist()):
        if step and not step % _STEPS_BETWEEN_NEWS:
            swept = carriers_hz[:step] / 1e9
            log.info("No tone from %.3f to %.3f GHz (step %d of %d).", swept.min(), swept.max(), step, len(steps))
        if (line := tone_at(carrier_hz)) is None:
            continue
        for sign in (1, -1):  # whether the mixers turn the spectrum over is not yet known
            tone_hz = carrier_hz + sign * line * rate_hz
            looks = ((place, tone_at(tone_hz - place * rate_hz)) for place in (0.3, TONE_PLACE))
            if all(found is not None and abs(found - sign * place) < _TOLERANCE for place, found in looks):
                log.info("The tone is at %.6f GHz.", tone_hz / 1e9)
                radio.retune(tone_hz - TONE_PLACE * run_rate_hz, run_rate_hz, keep_if)
                return float(tone_hz)
    raise RadioError(
        f"No tone was found between {low_hz / 1e9:g} and {high_hz / 1e9:g} GHz. Check that the source has power and "
        "faces the array."
    )
