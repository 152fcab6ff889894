"""Tap covariances from channel snapshots, with shrinkage.

A direction that is given no prior power is never looked at again, and users move on. So a share of each tap's
power is spread over all directions, and the share is the one with which earlier snapshots best predict later ones.
"""

import numpy as np

from drivers.errors import InputError
from drivers.numerics import ComplexArray, adjoint, hermitian_part

FEWEST_SNAPSHOTS = 8
_SHARES = (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)


def covariances_from_snapshots(
    snapshots: ComplexArray, noise: ComplexArray | None = None, shrinkage: float | None = None
) -> tuple[ComplexArray, float]:
    """Return (taps, elements, elements) and the shrinkage, for snapshots (time, users, taps, elements) in order.

    `noise` (elements, elements) is the covariance of the snapshots' own error, which is taken off.
    """
    count, _, taps, elements = snapshots.shape
    if count < FEWEST_SNAPSHOTS:
        raise InputError(f"Too few snapshots: {count}, and at least {FEWEST_SNAPSHOTS} are needed. Measure for longer.")

    def of_tap(part: ComplexArray, tap: int) -> ComplexArray:
        return part[:, :, tap].reshape(-1, elements)

    if shrinkage is None:
        scores = np.zeros(len(_SHARES))
        for split in (count // 2, 3 * count // 4):
            for tap in range(taps):
                earlier, later = _covariance(of_tap(snapshots[:split], tap), noise), of_tap(snapshots[split:], tap)
                scores += [_log_likelihood(_shrunk(earlier, share), later, noise) for share in _SHARES]
        shrinkage = _SHARES[int(scores.argmax())]
    return np.array([_shrunk(_covariance(of_tap(snapshots, tap), noise), shrinkage) for tap in range(taps)]), shrinkage


def _covariance(rows: ComplexArray, noise: ComplexArray | None) -> ComplexArray:
    sample = rows.T @ rows.conj() / len(rows)
    if noise is None:
        return hermitian_part(sample)
    # Once whitened, noise alone reaches the Marchenko-Pastur edge, so only what stands above it is signal.
    root = np.linalg.cholesky(noise)
    white = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(hermitian_part(white @ sample @ adjoint(white)))
    kept = values > (1 + np.sqrt(len(noise) / len(rows))) ** 2
    factor = root @ vectors[:, kept] * np.sqrt(values[kept] - 1)
    return factor @ adjoint(factor)


def _shrunk(covariance: ComplexArray, share: float) -> ComplexArray:
    return (1 - share) * covariance + share * covariance.trace().real / len(covariance) * np.eye(len(covariance))


def _log_likelihood(covariance: ComplexArray, rows: ComplexArray, noise: ComplexArray | None) -> float:
    floor = (1e-10 * covariance.trace().real + 1e-200) / len(covariance) * np.eye(len(covariance))
    root = np.linalg.cholesky(covariance + floor + (0 if noise is None else noise))
    return -float(np.sum(abs(np.linalg.solve(root, rows.T)) ** 2) + 2 * len(rows) * np.log(root.diagonal().real).sum())
