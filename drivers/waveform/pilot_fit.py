"""What single-carrier pilots tell of the channels. Trackers, baselines, plug-ins and calibration all measure here."""

from dataclasses import dataclass

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray, RealArray, adjoint, whitener
from drivers.waveform.known import KnownSignal

_TRUSTED = 0.1  # of the power heard, taken for an estimate's error where that is not given
_EARLINESS = 8.0  # so many times less power is expected of each later tap, where nothing else is known


@dataclass(frozen=True, eq=False)
class PilotFit:
    """Sᴴh by least squares. A column is one tap of one user, and there may be leading axes for blocks."""

    values: ComplexArray  # (columns, chains)
    noise: ComplexArray  # (columns, columns): their covariance on a chain whose noise has the power 1
    rest: ComplexArray  # (symbols, chains): what the pilots leave unexplained

    @property
    def variances(self) -> RealArray:
        return np.einsum("...ii->...i", self.noise).real

    @property
    def residuals(self) -> ComplexArray:
        """The outer products of the rest, summed over the symbols: (chains, chains)."""
        return self.rest.swapaxes(-1, -2) @ self.rest.conj()

    @property
    def freedom(self) -> int:
        return self.rest.shape[-2] - self.values.shape[-2]


def fit_pilots(regressors: ComplexArray, samples: ComplexArray) -> PilotFit:
    """Fit samples (…, symbols, chains) to regressors (…, symbols, columns). A column of zeros gets the value 0."""
    regressors = regressors.astype(complex, copy=False)
    back, size = adjoint(regressors), regressors.shape[-1]
    gram = back @ regressors
    energy = np.einsum("...ii->...", gram).real[..., None, None] / size
    noise = np.linalg.inv(gram + (1e-12 * energy + (energy == 0)) * np.eye(size))
    values = noise @ (back @ samples)
    return PilotFit(values, noise, samples - regressors @ values)


@dataclass(frozen=True, eq=False)
class Alignment:
    """What joins a capture, which has its own timing and phases, to the channel tracked so far."""

    shift: int  # symbols
    phases: ComplexArray  # (users,), of modulus 1
    variances: RealArray  # of the phases, in rad²
    cost: float  # minus the log-likelihood


def align(
    signal: KnownSignal, frame: Frame, white: ComplexArray, expected: ComplexArray, errors: ComplexArray
) -> Alignment:
    """Return a capture's likeliest symbol shift and user phases.

    The receiver finds timing by the energy on all taps, which cannot tell neighbouring shifts apart while the first or
    last tap is weak. A prediction can, so tap 0 stays tap 0. `white` (symbols, outputs) are the samples with white
    noise, `expected` (users, taps × outputs) is the prediction of them, and `errors` is each user's covariance.
    """
    candidates, users = [], np.arange(len(expected))
    for shift in sorted(range(1 - signal.taps, signal.taps), key=abs):
        regressors, known = signal.of(frame, shift)
        fit = fit_pilots(regressors[known].reshape(known.sum(), len(users) * signal.taps), white[known])
        own_noise = fit.noise.reshape(len(users), signal.taps, len(users), -1)[users, :, users]
        both = np.stack([expected, fit.values.reshape(expected.shape)], axis=2)
        products = adjoint(both) @ np.linalg.solve(errors + np.kron(own_noise, np.eye(white.shape[1])), both)
        strengths, agreements = products[:, 0, 0].real, products[:, 0, 1]
        cost = np.sum(abs(fit.rest) ** 2) + np.sum(strengths + products[:, 1, 1].real - 2 * abs(agreements))
        phases = np.exp(1j * np.angle(np.where(agreements == 0, 1, agreements)))  # a zero may have either sign
        candidates.append(Alignment(shift, phases, 1 / np.maximum(2 * strengths, 1), cost))
    return min(candidates, key=lambda candidate: candidate.cost)


def align_to_estimate(signal: KnownSignal, frame: Frame, channel: ComplexArray) -> Alignment:
    """The same for an estimate (users, taps, elements) alone, which is 0 for a user of whom nothing is known."""
    regressors, known = signal.of(frame)
    first = fit_pilots(regressors[known].reshape(known.sum(), channel[..., 0].size), frame.samples[known])
    # The user's own power is a floor, since a wrong shift or no noise at all would spoil the residuals.
    floor = 1e-3 * np.diag(np.mean(abs(frame.samples) ** 2, axis=0, dtype=float))
    white = whitener(first.residuals / max(first.freedom, 1) + floor)
    expected = channel @ frame.weights[0].conj() @ white.T
    heard = np.sum(abs(first.values @ white.T).reshape(len(channel), -1) ** 2, axis=1, keepdims=True) / max(
        len(white), 1
    )
    unknown = heard * np.where(
        np.any(channel.reshape(len(channel), -1), axis=1, keepdims=True),
        _TRUSTED,
        1 / (1 + _EARLINESS * np.arange(signal.taps)),
    )
    errors = unknown.repeat(len(white), axis=1)[..., None] * np.eye(expected[0].size)
    return align(signal, frame, frame.samples @ white.T, expected.reshape(len(channel), -1), errors)
