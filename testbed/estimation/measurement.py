"""What a block that a tracker has not seen says about its prediction. docs/comparing.md gives the formulas."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint, whitener

_BURIED_MATCH = 0.55  # deviations by which a fitted match is too large on average, where noise buries it


@dataclass(frozen=True, eq=False)
class Measurement:
    """One block beside the prediction for its time. Both are (users, taps, chains), in the channel's own units."""

    weights: ComplexArray  # S, (elements, chains)
    values: ComplexArray  # Sᴴh and noise
    expected: ComplexArray  # Sᴴĥ
    variances: RealArray  # (users, taps): a value's noise is so many times `noise`
    noise: ComplexArray  # (chains, chains): the covariance of one symbol's noise and interference
    freedom: float  # the samples behind that covariance
    unknowns: int  # that each user has in this block: none, a phase, also a timing, or also a gain
    noise_doubt: float = 0.0  # the share by which `noise` may be wrong in every block alike

    def through(self, beams: ComplexArray) -> "Measurement":
        """Return what beams (chains, fewer) behind these chains would have heard."""
        return replace(
            self,
            weights=self.weights @ beams,
            values=self.values @ beams.conj(),
            expected=self.expected @ beams.conj(),
            noise=adjoint(beams) @ self.noise @ beams,
        )

    def terms(self) -> RealArray:
        """Return (users, 4): the error ‖h − ĥ‖², the power ‖h‖², how far noise may bias the error, and the noise.

        Each is right on average over weights with random phases.
        """
        (elements, chains), rows = self.weights.shape, []
        for values, expected, variances in zip(self.values, self.expected, self.variances, strict=True):
            error, power, bias = self._miss(values, expected, variances)
            if self.unknowns and chains < elements and expected.any():
                # A phase fitted on few chains takes a part of the error, where that has the prediction's delays.
                delays = np.linalg.svd(expected, full_matrices=False)[0][:, :1].conj().T
                alike = self._miss(delays @ values, delays @ expected, abs(delays) ** 2 @ variances)[0]
                error += alike * ((2 - 1 / elements) / (2 - 1 / chains) - 1)
            noise = self.noise.trace().real
            rows.append([error, power, bias + self.noise_doubt * noise * variances.sum(), noise / elements])
        return np.array(rows) * elements / max(np.sum(abs(self.weights) ** 2), 1e-300)

    def _miss(self, values: ComplexArray, expected: ComplexArray, variances: RealArray) -> tuple[float, float, float]:
        power = np.vdot(values, values).real - variances.sum() * self.noise.trace().real
        size, match = np.vdot(expected, expected).real + 1e-300, np.vdot(expected, values)
        if not self.unknowns:
            return power + size - 2 * match.real, power, 0.0
        # Each unknown that is fitted adds half of the match's variance to its square.
        spread = variances @ np.vecdot(expected, expected @ self.noise.T).real + 1e-300
        squared = abs(match) ** 2 - self.unknowns * spread / 2
        if self.unknowns > 2:
            return power - squared / size, power, 0.0
        bias = 2 * _BURIED_MATCH * np.sqrt(self.unknowns * spread) * np.exp(-min(size**2 / spread, 100))
        return power + size - 2 * np.sqrt(max(squared, 0)), power, bias

    def snrs(self) -> RealArray:
        """Return each user's SNR behind the best combiner of these chains, or NaN from too little noise."""
        white = whitener(self.noise).T
        heard = np.sum(abs(self.values @ white) ** 2, axis=(1, 2)) * (1 - white.shape[1] / self.freedom)
        return np.where(self.freedom > white.shape[1] + 1, heard - white.shape[1] * self.variances.sum(axis=1), np.nan)

    def combined_snrs(self) -> RealArray | None:
        """Return each user's SNR behind the combiner that the prediction gives, or None from too little noise."""
        white = whitener(self.noise).T
        if self.freedom <= white.shape[1] + 1:
            return None
        values, expected = self.values @ white, self.expected @ white
        sizes = np.sum(abs(expected) ** 2, axis=2)
        signals = abs(np.sum(expected.conj() * values, axis=(1, 2))) ** 2 - np.sum(self.variances * sizes, axis=1)
        # Noise that is whitened by its own samples seems weaker than it is.
        return signals / (sizes.sum(axis=1) + 1e-300) * (1 - white.shape[1] / self.freedom)
