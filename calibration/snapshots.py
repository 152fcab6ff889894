"""Tap covariances from channel snapshots, with shrinkage.

A direction that is given no prior power is never looked at again, and users move on. So a share of each tap's
power is spread over all directions, and the share is the one with which earlier snapshots best predict later ones.
"""

from itertools import pairwise, product

import numpy as np

from drivers.support.errors import InputError
from drivers.support.numerics import ComplexArray, adjoint, hermitian_part

FEWEST_SNAPSHOTS = 8
_SHARES = (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
# A tracker loses far more by a prior that is too narrow than by one that is too wide, so the share's odds are
# raised. Not for noisy snapshots, where a wide prior lets the noise in.
_CAUTION = 8


def covariances_from_snapshots(
    snapshots: ComplexArray, noise: ComplexArray | None = None, shrinkage: float | None = None
) -> tuple[ComplexArray, float]:
    """Return (taps, elements, elements) and the shrinkage, for snapshots (time, users, taps, elements) in order.

    `noise` (elements, elements) is the covariance of the snapshots' own error, which is taken off.
    """
    count, _, taps, elements = snapshots.shape
    if count < FEWEST_SNAPSHOTS:
        raise InputError(f"Too few snapshots: {count}, and at least {FEWEST_SNAPSHOTS} are needed. Measure for longer.")

    by_tap = [snapshots[:, :, tap] for tap in range(taps)]
    if shrinkage is None:
        shrinkage = _best_predicting_share(by_tap, noise)
        if noise is None:
            shrinkage = _CAUTION * shrinkage / (1 + (_CAUTION - 1) * shrinkage)
    return np.array([_shrunk(_covariance(tap.reshape(-1, elements), noise), shrinkage) for tap in by_tap]), shrinkage


def _best_predicting_share(by_tap: list[ComplexArray], noise: ComplexArray | None) -> float:
    """Predict each stretch of the second half from all that came before it."""
    count, _, elements = by_tap[0].shape
    edges = np.unique(np.linspace(count // 2, count, (32 if elements <= 64 else 4) + 1).astype(int))
    scores = np.zeros(len(_SHARES))
    for tap, (first, end) in product(by_tap, pairwise(edges)):
        earlier, later = _covariance(tap[:first].reshape(-1, elements), noise), tap[first:end].reshape(-1, elements)
        scores += [_log_likelihood(_shrunk(earlier, share), later, noise) for share in _SHARES]
    return _SHARES[int(scores.argmax())]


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
