"""How fast the channel turns, from its slope within each block. Unlike the filter, that cannot mistake an alias."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.sounding import Sounding

_MEMORY, _LONGEST_HOLD = 200, 4000  # blocks
_STRONG_SNR = 300  # above which blocks count alike, so that one strong path does not hide a faster one
_SHORTEST_BLOCK = 7


class SpeedWatch:
    def __init__(self, most_turn: float) -> None:
        self._most_turn, self._blocks = most_turn, 0
        self._slope_power = self._power = self._chance = 0.0
        self.turn = 0.0  # radians a symbol rms, as far as it is sure; it falls slowly, since users speed up again

    def add(self, sounding: Sounding, whiteners: ComplexArray, values: ComplexArray) -> None:
        """`values` are the sounding's, whitened."""
        if sounding.slopes is None or sounding.slope_variances is None:
            return
        usable, chains = np.asarray(np.isfinite(sounding.slope_variances).all(axis=(1, 2))), values.shape[-1]
        if not usable.any():
            return
        slopes, powers = (
            np.sum(abs(each[usable]) ** 2, axis=(1, 2, 3))
            for each in (sounding.slopes @ whiteners.swapaxes(1, 2)[:, None], values)
        )
        slope_noise, noise = (
            chains * each[usable].sum(axis=(1, 2)) for each in (sounding.slope_variances, sounding.variances)
        )
        left = np.einsum("bij,bij->b", whiteners @ sounding.residuals, whiteners.conj()).real[usable]
        slope_noise *= np.maximum(left / sounding.freedom[usable] / chains, 1)
        weights, kept = (
            1 / (powers + slopes * sounding.spreads[usable] + _STRONG_SNR * noise),
            np.exp(-len(usable) / _MEMORY),
        )
        self._slope_power = kept * self._slope_power + weights @ (slopes - 1.1 * slope_noise)
        self._power = kept * self._power + weights @ (powers - noise)
        self._chance = kept**2 * self._chance + np.sum((weights * slope_noise) ** 2) / chains
        self._blocks += len(usable)
        sure = max(self._slope_power - 3 * np.sqrt(self._chance), 0) / max(self._power, 1e-30)
        self.turn = max(min(np.sqrt(sure), np.pi), self.turn * np.exp(-len(usable) / min(self._blocks, _LONGEST_HOLD)))

    def note_paths(self, powers: RealArray, dopplers: RealArray, whole_power: float) -> None:
        """The filter measures a Doppler shift far better than a short block does, while it is no alias."""
        self.turn = max(self.turn, float(np.sqrt(powers @ dopplers**2 / max(powers.sum(), whole_power, 1e-300))))

    def suitable_block(self, block: int, may_lengthen: bool) -> int:
        """Return the symbols for the next blocks."""
        most = self._most_turn
        if self.turn * block > most:
            return max(int(most / self.turn / 1.3), _SHORTEST_BLOCK)
        return 2 * block if may_lengthen and self.turn * block < most / 3 else block
