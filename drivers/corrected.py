"""Applying an array calibration to any front end."""

from dataclasses import replace

import numpy as np

from drivers.array.errors import ArrayErrors
from drivers.array.weights import inverse_response
from drivers.frontend import Frame, FrontEnd, Schedule
from drivers.support.errors import InputError


class CorrectedFrontEnd:
    """A front end whose weights are those of the perfect array."""

    def __init__(self, inner: FrontEnd, errors: ArrayErrors) -> None:
        raw = inner.capabilities
        if len(errors.response) != raw.elements:
            raise InputError(
                f"array.calibration is for {len(errors.response)} elements, but this array has {raw.elements}. "
                "Calibrate this array."
            )
        self._inner = inner
        self._inverse = inverse_response(errors.response)
        warnings = raw.warnings
        if compensate := getattr(inner, "compensate_delays", None):
            compensate(errors.chain_delays)
        elif abs(errors.chain_delays).max(initial=0) > 0.1:
            warnings += ("The calibration's delays between chains are not applied: that needs a [waveform].",)
        if note_response := getattr(inner, "note_response", None):
            note_response(errors.response)
        limits = replace(raw.limits, response=errors.response)
        self.capabilities = replace(raw, limits=limits, warnings=warnings)
        self.true_directions = getattr(inner, "true_directions", None)
        channels, others = getattr(inner, "true_channels", None), getattr(inner, "true_interference", None)
        self.true_interference = others and (lambda symbol: others(symbol) * self._inverse[:, None])
        self.true_channels = channels and (lambda symbols: [each * self._inverse for each in channels(symbols)])

    def capture(self, schedule: Schedule) -> Frame:
        self.capabilities.check(schedule)
        limits = self.capabilities.limits
        frame = self._inner.capture(replace(schedule, weights=limits.to_settings(limits.realise(schedule.weights))))
        elements = None if frame.elements is None else (frame.elements * self._inverse).astype(np.complex64)
        raw = None if frame.raw is None else (frame.raw * self._inverse).astype(np.complex64)
        return replace(frame, weights=limits.from_settings(frame.weights), elements=elements, raw=raw)

    def close(self) -> None:
        self._inner.close()
