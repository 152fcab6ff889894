"""A frame boiled down: for each block, the channel that its pilots show, and what they leave unexplained."""

from dataclasses import dataclass

import numpy as np

from drivers.frontend import Frame
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint, air_times


@dataclass(frozen=True, eq=False)
class Dwells:
    """A row for each block."""

    ends: IntArray  # the last symbol
    spans: IntArray
    middles: RealArray  # the mean time of the pilots, which is when they measure the channel
    weights: ComplexArray  # (elements, chains)
    snapshots: ComplexArray  # (users, taps, chains)
    variances: RealArray  # (users, taps), of the snapshots for noise of power 1; infinite without enough pilots
    residuals: ComplexArray  # (chains, chains), summed over the symbols
    freedom: RealArray  # of the residuals

    @property
    def measured(self) -> BoolArray:
        return np.isfinite(self.variances[:, 0, 0])


def dwells_of(frame: Frame, regressors: ComplexArray, known: BoolArray) -> Dwells:
    count, (users, taps) = len(frame.samples), regressors.shape[1:]
    blocks, size = -(-count // frame.block), users * taps

    def by_block(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((blocks * frame.block, values.shape[1]), np.result_type(values, float))
        whole[:count] = values if all_known else values * known[:, None]
        return whole.reshape(blocks, frame.block, -1)

    all_known = bool(known.all())
    pilots, samples, used = by_block(regressors.reshape(count, size)), by_block(frame.samples), by_block(known[:, None])
    counts, gram = used.sum(axis=(1, 2)), adjoint(pilots) @ pilots
    energy = np.einsum("bii->b", gram).real / size
    inverse = np.linalg.inv(gram + (1e-9 * energy + (energy == 0))[:, None, None] * np.eye(size))
    fitted = inverse @ (adjoint(pilots) @ samples)
    rest, enough = samples - pilots @ fitted, (counts > size) & (energy > 0)
    firsts = air_times(frame.start, blocks, frame.block)
    ends = np.minimum(firsts + frame.block, frame.end) - 1
    return Dwells(
        ends=ends,
        spans=ends + 1 - firsts,
        middles=np.where(enough, firsts + used[..., 0] @ np.arange(frame.block) / np.maximum(counts, 1), ends),
        weights=frame.weights[np.arange(blocks) % len(frame.weights)],
        snapshots=fitted.reshape(blocks, users, taps, -1),
        variances=np.where(enough[:, None], np.einsum("bii->bi", inverse).real, np.inf).reshape(blocks, users, taps),
        residuals=(rest.swapaxes(1, 2) @ rest.conj()) * enough[:, None, None],
        freedom=(counts - size) * enough,
    )
