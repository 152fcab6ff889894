"""What the baselines share."""

from typing import Any

import numpy as np

from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, RealArray, whitener
from drivers.waveform.pilots import delay_line
from testbed.estimation.setup import TrackerSetup


def options_of(setup: TrackerSetup, defaults: dict[str, float]) -> list[Any]:
    """Return the values of the options named, in order. A default that is a whole number marks a count."""
    for name, value in setup.options.items():
        require(name in defaults, f"tracker.options.{name} is not known. This tracker has {', '.join(defaults)}.")
        count = isinstance(defaults[name], int)
        require(
            type(value) in ((int,) if count else (int, float)) and value >= count,
            f"tracker.options.{name} is {value!r}. Give a {'whole number from 1' if count else 'number from 0'} up.",
        )
    return list((defaults | setup.options).values())


def correlate(samples: ComplexArray, pilots: ComplexArray, taps: int) -> tuple[ComplexArray, RealArray]:
    """Return the least-squares estimate of Sᴴh, shaped (users × taps, chains), and its variance on each chain."""
    regressors, samples = delay_line(pilots, taps).reshape(len(pilots) - taps + 1, -1), samples[taps - 1 :]
    inverse = np.linalg.pinv(regressors.conj().T @ regressors, hermitian=True)
    values = inverse @ (regressors.conj().T @ samples)
    noise = np.sum(abs(samples - regressors @ values) ** 2, axis=0) / max(len(samples) - len(values), 1)
    return values, (noise + 1e-12 * np.mean(abs(samples) ** 2) + 1e-100) * inverse.diagonal().real.mean()


def whitened(
    samples: ComplexArray, pilots: ComplexArray, weights: ComplexArray, taps: int
) -> tuple[ComplexArray, ComplexArray]:
    """Return B (chains, elements) and values (users × taps, chains), for which values = B h + noise of power 1.

    That cancels an interferer which the chains share.
    """
    values, variances = correlate(samples, pilots, taps)
    # The samples' own covariance would count the user as interference.
    energy = np.sum(abs(pilots[taps - 1 :]) ** 2) / pilots.shape[1]
    rest = (samples[taps - 1 :].T @ samples[taps - 1 :].conj() / energy - values.T @ values.conj()) / len(samples)
    white = whitener(rest + 1e-3 * np.diag(variances) if len(samples) > 4 * values.size else np.diag(variances))
    white = np.pad(white, ((0, len(variances) - len(white)), (0, 0)))
    return white @ weights.conj().T, values @ white.T
