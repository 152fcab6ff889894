"""Writing weights to ADAR1000s."""

from typing import Any

import numpy as np

from drivers.array.weights import nearest_level
from drivers.radios.adi.kits import PHASE_STEPS, Kit
from drivers.support.numerics import ComplexArray


class Beamformer:
    """Writes only what changed, and latches only the chips that were written."""

    def __init__(self, array: Any, kit: Kit, phase_sign: int) -> None:
        self._chips, self._kit, self._phase_sign = list(array.devices.values()), kit, phase_sign
        self._codes, self._levels = kit.gain_codes()
        self._written: dict[tuple[int, str], object] = {}
        self.stopped = False

    def write(self, weights: ComplexArray) -> None:
        """Apply weights (elements, chains) that are already within the kit's limits."""
        multipliers = weights.sum(axis=1).conj()
        codes = self._codes[nearest_level(self._levels, abs(multipliers))]
        # The kernel rounds some requests the wrong way, so only its own grid values are sent.
        steps = np.round(self._phase_sign * np.angle(multipliers) / (2 * np.pi) * PHASE_STEPS).astype(int) % PHASE_STEPS
        for chip, elements in zip(self._chips, self._kit.element_map, strict=True):
            changed = False
            for channel, element in zip(chip.channels, elements, strict=True):
                code = int(codes[element - 1])
                wanted: dict[str, object] = {"rx_gain": code, "rx_attenuator": code == 0}
                if code:
                    wanted["rx_phase"] = int(steps[element - 1]) * 360 / PHASE_STEPS
                for name, value in wanted.items():
                    if self._written.get((element, name)) != value and not self.stopped:
                        setattr(channel, name, value)
                        self._written[element, name], changed = value, True
            if changed and not self.stopped:
                self._latch(chip)

    def _latch(self, chip: Any) -> None:
        chip.latch_rx_settings()
