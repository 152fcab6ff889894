"""A look: what one dwell with one set of beams tells of the channels and of everything else."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from drivers.waveform.pilot_fit import fit_pilots


@dataclass(frozen=True, eq=False)
class Look:
    """A column is one tap of one user."""

    beam_set: int
    time: int
    snapshots: ComplexArray  # (columns, chains), by least squares
    noise_gains: RealArray  # (columns,): a snapshot's noise is this times SᴴR_ηS
    residual: ComplexArray  # (chains, chains): an estimate of SᴴR_ηS from short windows
    freedom: int  # behind that estimate
    drift: ComplexArray  # the part of it that the channel's own movement seems to cause
    signal: ComplexArray  # the covariance that the pilots explain


def window_symbols(columns: int) -> int:
    """Return the shortest stretch that leaves a fair residual once the columns are fitted."""
    return max(21, 3 * columns)


def take_look(beam_set: int, time: int, regressors: ComplexArray, samples: ComplexArray, windows: int = 3) -> Look:
    """Fit samples (symbols, chains) to regressors (symbols, columns).

    A moving channel leaks into the residual in proportion to the window, and at a high SNR that would pass for
    interference from the user's own direction. The whole dwell against its windows shows how much.
    """
    whole = fit_pilots(regressors, samples)
    windowed = np.array_split(np.arange(len(samples)), windows)
    parts = [fit_pilots(regressors[rows], samples[rows]) for rows in windowed] if windows > 1 else [whole]
    freedom = sum(part.freedom for part in parts)
    residual, explained = np.sum([part.residuals for part in parts], axis=0) / freedom, samples - whole.rest
    drift = (whole.residuals / whole.freedom - residual) / max(windows - 1, 1)
    signal = (explained.T @ explained.conj() - residual * regressors.shape[1]) / len(samples)
    return Look(beam_set, time, whole.values, whole.variances, residual, freedom, drift, signal)


def sets_for_every_entry(elements: int, chains: int) -> int:
    """Return how many random beam sets tell each entry of a covariance three times over."""
    return max(3 * elements**2 // chains**2, 16)


def sweep_sets(elements: int, chains: int, connected: ComplexArray | None, count: int | None = None) -> ComplexArray:
    """Return beam sets (sets, elements, chains) that together see everything.

    Neighbouring DFT beams, each set overlapping the next by half, where every element reaches every chain.
    Otherwise, or where `count` is given, beams of random phases.
    """
    if connected is None and count is None:
        step = max(chains // 2, 1) if chains > 1 else 0.5
        bins = np.arange(0, elements, step)[:, None] + np.arange(chains)
        return np.exp(2j * np.pi * np.arange(elements)[:, None] * bins[:, None, :] / elements) / np.sqrt(elements)
    random = np.random.default_rng(0)
    shape = (count or min(sets_for_every_entry(elements, chains), 48), elements, chains)
    sets = random.uniform(0.3, 1, shape) * np.exp(2j * np.pi * random.random(shape))
    return sets if connected is None else sets * connected


def quietened(sets: ComplexArray, interference: ComplexArray) -> ComplexArray:
    """Return the sets with each beam whitened over its own elements, so that no interferer drowns the pilots.

    Every fourth set is left alone, and keeps the interferers themselves in plain view.
    """
    quiet = sets.copy()
    for chain in range(sets.shape[2]):
        own = sets[:, :, chain].any(axis=0)
        values, vectors = np.linalg.eigh(interference[np.ix_(own, own)])
        quiet[:, own, chain] = sets[:, own, chain] @ ((vectors / np.sqrt(values)) @ adjoint(vectors)).T
    quiet[::4] = sets[::4]
    return quiet
