"""A frame's gains, all made in one call of the compiled filter. Importing this loads Numba, which takes a second."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from drivers.support.compiling import compiling
from drivers.support.numerics import ComplexArray, RealArray, raise_eigenvalues
from testbed.estimation.tracking import kernel
from testbed.estimation.tracking.kalman import (
    STEPS_BETWEEN_REPAIRS,
    Riccati,
    Uncertainty,
    symbol_motion,
)


@dataclass(frozen=True, eq=False)
class Batch:
    layout: kernel.Layout
    pilots: ComplexArray  # (blocks, symbols, users, taps)
    gains: ComplexArray  # (blocks, outputs, rank)
    directions: ComplexArray  # (blocks, beamspace, outputs), where they were chosen on the way
    roots: ComplexArray
    corrections: RealArray
    errors: RealArray  # tr(P) / K after each block
    after: Uncertainty

    def apply(self, state: ComplexArray, white: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """Return each block's state and innovation energy, from the state one symbol before the samples."""
        samples = np.ascontiguousarray(white, complex).reshape(*self.pilots.shape[:2], -1)
        return kernel.apply(self.layout, state, self.pilots, self.gains, self.roots, self.corrections, samples)


def make_batch(
    riccati: Riccati,
    before: Uncertainty,
    start: int,
    pilots: ComplexArray,
    gains: ComplexArray,
    seen: ComplexArray | None = None,
) -> Batch | None:
    """With the beamspace `seen`, `adaptive` fills the gains in. Returns None if rounding spoilt the covariance."""
    model, (blocks, outputs, _) = riccati.model, gains.shape
    block, count = len(pilots) // blocks, len(pilots) // blocks * outputs
    motion, matrix = symbol_motion(model.fading, block, 1), riccati.predict(before, start - 1).matrix
    if (before.steps + blocks) // STEPS_BETWEEN_REPAIRS > before.steps // STEPS_BETWEEN_REPAIRS:
        matrix = raise_eigenvalues(matrix)
    edges = np.searchsorted(model.tap_of, np.arange(model.taps + 1)).astype(np.int64)
    layout = kernel.Layout(
        edges, model.powers / model.users, motion.reach.ravel(), motion.among, motion.to_last.ravel()
    )
    pilots = np.array(pilots, complex, order="C").reshape(blocks, block, model.users, model.taps)
    space = np.zeros((0, 0), complex) if seen is None else np.ascontiguousarray(seen)
    directions = np.empty((blocks * (seen is not None), len(space), outputs), complex)
    roots, corrections = np.empty((blocks, count, count), complex), np.empty((blocks, 2, count, model.size))
    covariance, errors, gains = (
        np.stack([matrix.real, matrix.imag]).copy(),
        np.empty(blocks),
        np.ascontiguousarray(gains),
    )
    if not kernel.walk(layout, covariance, pilots, gains, space, directions, roots, corrections, errors):
        return None
    after = Uncertainty(covariance[0] + 1j * covariance[1], start + blocks * block - 1, before.steps + blocks)
    return Batch(layout, pilots, gains, directions, roots, corrections, errors + model.power_cut, after)


@cache
def load() -> None:
    """Compile now, or read the cache, rather than between two frames."""
    with compiling("the filter"):
        one, ones = np.ones((1, 1, 1), complex), np.ones(1)
        layout = kernel.Layout(np.arange(2, dtype=np.int64), ones, ones, np.ones((1, 1)), ones)
        roots, corrections = one.copy(), np.zeros((1, 2, 1, 1))
        kernel.walk(layout, np.zeros((2, 1, 1)), one[None], one, one[0], one[:0], roots, corrections, np.empty(1))
        kernel.apply(layout, one[0, 0], one[None], one, roots, corrections, one)
