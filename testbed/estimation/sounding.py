"""What every tracker is given: for each block, the channel that it shows, and samples of its noise."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint, air_times, whitener
from drivers.waveform.basis import Basis
from drivers.waveform.pilot_fit import fit_pilots

_NOISE_FLOOR = 1e-5  # of the power heard; with less noise, as in a synthesised file, whitening would magnify rounding
_EDGES = 43  # places in a capture where a burst may begin or end
_BURST_EVIDENCE = 12.0  # the log of the likelihood ratio


@dataclass(frozen=True, eq=False)
class Sounding:
    """Each array has a first axis for the blocks. Times are in symbols, and variances are for noise of power 1."""

    basis: Basis
    block: int  # symbols
    ends: IntArray  # the last symbol
    spans: IntArray
    middles: RealArray  # the mean time of the pilots, which is when they measure the channel
    spreads: RealArray  # the variance of the pilots' times
    weights: ComplexArray  # S, (elements, chains)
    values: ComplexArray  # Sᴴh, (users, rows, chains)
    variances: RealArray  # (users, rows); infinite without enough pilots
    rest: ComplexArray  # (samples, chains): the noise
    residuals: ComplexArray  # (chains, chains): its outer products, summed over the samples
    freedom: RealArray  # of the residuals
    slopes: ComplexArray | None = None  # of the values against time, where a block is long enough to show them
    slope_variances: RealArray | None = None

    @property
    def measured(self) -> BoolArray:
        return np.isfinite(self.variances[:, 0, 0])


def _residuals(rest: ComplexArray, weights: ComplexArray, heard: RealArray) -> ComplexArray:
    """`heard` is the energy in each block, of which a little counts as white noise at the elements."""
    white = adjoint(weights) @ weights
    floors = _NOISE_FLOOR * heard / (np.einsum("bii->b", white).real + 1e-300)
    return rest.swapaxes(1, 2) @ rest.conj() + floors[:, None, None] * white


def response_sounding(
    basis: Basis,
    start: int,
    span: int,
    response: ComplexArray,
    variance: float,
    weights: ComplexArray,
    noise: ComplexArray,
) -> Sounding:
    """Return one block, from a response (users, subcarriers, chains) and samples (count, chains) of its noise."""
    end, applied = np.array([start + span - 1]), np.ascontiguousarray(weights[None], complex)
    heard = np.mean(abs(response) ** 2) * noise.size / variance
    return Sounding(
        basis=basis,
        block=span,
        ends=end,
        spans=np.array([span]),
        middles=end.astype(float),
        spreads=np.zeros(1),
        weights=applied,
        values=response[None],
        variances=np.full((1, *response.shape[:2]), variance),
        rest=noise[None],
        residuals=_residuals(noise[None], applied, np.array([heard])),
        freedom=np.array([float(len(noise))]),
    )


def pilot_sounding(
    basis: Basis,
    start: int,
    block: int,
    samples: ComplexArray,
    weights: ComplexArray,
    regressors: ComplexArray,
    known: BoolArray,
) -> Sounding:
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
    means = fit_pilots(pilots, both)
    slopes = fit_pilots(means.rest[..., chains:], means.rest[..., :chains] * (counts >= 4 * size)[:, None, None])
    rest = means.rest[..., :chains] - means.rest[..., chains:] @ slopes.values
    variances = np.where(((counts > size) & pilots.any(axis=(1, 2)))[:, None], means.variances, np.inf)
    slope_variances = np.where((counts >= 4 * size)[:, None] & np.isfinite(variances), slopes.variances, np.inf)
    measured, firsts = np.isfinite(variances[:, 0]), air_times(start, blocks, block)
    freedom = (counts - size * (1 + np.isfinite(slope_variances[:, 0]))) * measured
    # Rounding depends on the layout, and a replay must give what the run gave.
    applied = np.ascontiguousarray(weights[np.arange(blocks) % len(weights)])
    ends = np.minimum(firsts + block, start + count) - 1
    return Sounding(
        basis=basis,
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
        residuals=_residuals(rest, applied, np.sum(abs(heard) ** 2, axis=(1, 2))) * measured[:, None, None],
        freedom=freedom,
    )


def while_sending(samples: ComplexArray, regressors: ComplexArray, known: BoolArray) -> BoolArray:
    """Return the stretch of a capture in which a single user sends. It is all of it, unless a burst begins or ends."""
    whole, sent = np.ones(len(known), bool), regressors.reshape(len(known), -1) * known[:, None]
    if regressors.shape[1] > 1:
        return whole
    fitted = sent @ fit_pilots(sent, samples).values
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
