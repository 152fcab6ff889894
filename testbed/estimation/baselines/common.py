"""What the baselines share."""

from typing import Any

import numpy as np

from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, RealArray, whitener
from drivers.waveform.pilot_fit import PilotFit, fit_pilots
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


def _fitted(samples: ComplexArray, pilots: ComplexArray, taps: int) -> tuple[PilotFit, RealArray]:
    fit = fit_pilots(delay_line(pilots, taps).reshape(len(pilots) - taps + 1, -1), samples[taps - 1 :])
    noise = np.sum(abs(fit.rest) ** 2, axis=0) / max(fit.freedom, 1)
    return fit, (noise + 1e-12 * np.mean(abs(samples) ** 2) + 1e-100) * fit.variances.mean()


def correlate(samples: ComplexArray, pilots: ComplexArray, taps: int) -> tuple[ComplexArray, RealArray]:
    """Return the least-squares estimate of Sᴴh, shaped (users × taps, chains), and its variance on each chain."""
    fit, variances = _fitted(samples, pilots, taps)
    return fit.values, variances


def whitened(
    samples: ComplexArray, pilots: ComplexArray, weights: ComplexArray, taps: int
) -> tuple[ComplexArray, ComplexArray]:
    """Return B (chains, elements) and values (users × taps, chains), for which values = B h + noise of power 1.

    That cancels an interferer which the chains share.
    """
    fit, variances = _fitted(samples, pilots, taps)
    values, rest = fit.values, fit.residuals / max(fit.freedom, 1) * fit.variances.mean()
    white = whitener(rest + 1e-3 * np.diag(variances) if len(samples) > 4 * values.size else np.diag(variances))
    white = np.pad(white, ((0, len(variances) - len(white)), (0, 0)))
    return white @ weights.conj().T, values @ white.T
