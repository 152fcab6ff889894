"""For each block of a frame, the channel that its pilots show, and what they leave unexplained."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint, air_times, whitener
from drivers.waveform.sounding import sound

_NOISE_FLOOR = 1e-5  # of the power heard; with less noise, as in a synthesised file, whitening would magnify rounding
_EDGES = 43  # places in a capture where a burst may begin or end
_BURST_EVIDENCE = 12.0  # the log of the likelihood ratio


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A row for each block. Times are in symbols, and variances are for noise of power 1."""

    block: int
    ends: IntArray  # the last symbol
    spans: IntArray
    middles: RealArray  # the mean time of the pilots, which is when they measure the channel
    spreads: RealArray  # the variance of the pilots' times
    weights: ComplexArray  # (elements, chains)
    values: ComplexArray  # (users, taps, chains)
    variances: RealArray  # (users, taps); infinite without enough pilots
    slopes: ComplexArray  # of the values against time, within the block
    slope_variances: RealArray
    rest: ComplexArray  # (symbols, chains): what the fit leaves
    residuals: ComplexArray  # (chains, chains): its outer products, summed over the symbols
    freedom: RealArray  # of the residuals

    @property
    def measured(self) -> BoolArray:
        return np.isfinite(self.variances[:, 0, 0])


def snapshots_of(
    start: int, block: int, samples: ComplexArray, weights: ComplexArray, regressors: ComplexArray, known: BoolArray
) -> Snapshots:
    """Fit samples (symbols, chains) to regressors (symbols, users, taps), where those are `known`."""
    count, users, taps = regressors.shape
    blocks, size, chains = -(-count // block), users * taps, samples.shape[1]

    def by_block(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((blocks * block, values.shape[1]), np.result_type(values, float))
        whole[:count] = values * known[:, None]
        return whole.reshape(blocks, block, -1)

    pilots, heard, used = by_block(regressors.reshape(count, size)), by_block(samples), by_block(known[:, None])[..., 0]
    used[~heard.any(axis=(1, 2))] = 0  # a block of zeros is no measurement
    counts = used.sum(axis=1)
    middles = used @ np.arange(block) / np.maximum(counts, 1)
    offsets = (np.arange(block) - middles[:, None]) * used
    both = np.concatenate([heard, pilots * offsets[..., None]], axis=2)
    means = sound(pilots, both)
    slopes = sound(means.rest[..., chains:], means.rest[..., :chains] * (counts >= 4 * size)[:, None, None])
    rest = means.rest[..., :chains] - means.rest[..., chains:] @ slopes.values
    variances = np.where(((counts > size) & pilots.any(axis=(1, 2)))[:, None], means.variances, np.inf)
    slope_variances = np.where((counts >= 4 * size)[:, None] & np.isfinite(variances), slopes.variances, np.inf)
    measured, firsts = np.isfinite(variances[:, 0]), air_times(start, blocks, block)
    freedom = (counts - size * (1 + np.isfinite(slope_variances[:, 0]))) * measured
    # Rounding depends on the layout, and a replay must give what the run gave.
    applied = np.ascontiguousarray(weights[np.arange(blocks) % len(weights)])
    white = adjoint(applied) @ applied  # what white noise at the elements becomes
    floors = _NOISE_FLOOR * np.sum(abs(heard) ** 2, axis=(1, 2)) / (np.einsum("bii->b", white).real + 1e-300)
    ends = np.minimum(firsts + block, start + count) - 1
    return Snapshots(
        block=block,
        ends=ends,
        spans=ends + 1 - firsts,
        middles=np.where(measured, firsts + middles, ends),
        spreads=np.sum(offsets**2, axis=1) / np.maximum(counts, 1),
        weights=applied,
        values=(means.values[..., :chains] * measured[:, None, None]).reshape(blocks, users, taps, chains),
        variances=variances.reshape(blocks, users, taps),
        slopes=slopes.values.reshape(blocks, users, taps, chains),
        slope_variances=slope_variances.reshape(blocks, users, taps),
        rest=rest,
        residuals=(rest.swapaxes(1, 2) @ rest.conj() + floors[:, None, None] * white) * measured[:, None, None],
        freedom=freedom,
    )


def while_sending(samples: ComplexArray, regressors: ComplexArray, known: BoolArray) -> BoolArray:
    """Return the stretch of a capture in which a single user sends. It is all of it, unless a burst begins or ends."""
    whole, sent = np.ones(len(known), bool), regressors.reshape(len(known), -1) * known[:, None]
    if regressors.shape[1] > 1:
        return whole
    fitted = sent @ sound(sent, samples).values
    rest = (samples - fitted)[known]
    white = whitener(rest.T @ rest.conj() / max(len(rest), 1)).T
    matches, energies = (
        np.append(0, np.cumsum(np.vecdot(fitted @ white, each @ white).real)) for each in (samples, fitted)
    )
    edges = np.linspace(0, len(known), _EDGES).astype(int)
    match, energy = (each[edges] - each[edges, None] for each in (matches, energies))  # from one edge to another
    evidence = np.where(energy > 0, match.clip(0) ** 2 / (energy + 1e-300), 0)
    first, end = np.unravel_index(evidence.argmax(), evidence.shape)
    outside = (matches[-1] - match[first, end]) / (energies[-1] - energy[first, end] + 1e-300)
    if evidence.max() < evidence[0, -1] + _BURST_EVIDENCE or outside > 0.3 * match[first, end] / energy[first, end]:
        return whole
    first, end = first + (first > 0), end - (end < _EDGES - 1)  # the edges lie somewhere in the outer parts
    inside = (np.arange(len(known)) >= edges[first]) & (np.arange(len(known)) < edges[end])
    return inside if np.sum(inside & known) > 4 * sent.shape[1] else whole
