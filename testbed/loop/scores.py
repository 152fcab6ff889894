"""The scores that papers on beam tracking report. docs/comparing.md gives their formulas.

Estimates and true channels are (rows, users, taps, elements).
"""

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint, decibels

SCORES = ("nmse_db", "beamforming_loss_db", "within_1_db", "spectral_efficiency", "known_spectral_efficiency")
_CHUNK_ENTRIES = 1 << 20


def _stacked(channels: ComplexArray) -> ComplexArray:
    return channels.reshape(*channels.shape[:2], -1).astype(complex)


def caught_share(estimate: ComplexArray, truth: ComplexArray) -> RealArray:
    """Return |ĥᴴh|² / (‖ĥ‖²‖h‖²) for each row and user. An estimate of zero catches nothing."""
    ours, true = _stacked(estimate), _stacked(truth)
    return abs(np.vecdot(ours, true)) ** 2 / (np.vecdot(ours, ours).real * np.vecdot(true, true).real + 1e-300)


def squared_error(estimate: ComplexArray, truth: ComplexArray, align_phase: bool) -> RealArray:
    """Return ‖h − ĥ‖² / K for each row. Across captures one phase for each user cannot be known, so it is aligned."""
    if align_phase:
        truth = truth * np.exp(1j * np.angle(np.sum(estimate * truth.conj(), axis=(2, 3), keepdims=True)))
    difference = _stacked(estimate - truth)
    return np.vecdot(difference, difference).real.mean(axis=1)


def spectral_efficiency(estimate: ComplexArray, truth: ComplexArray, snr: float, downlink: bool = False) -> RealArray:
    """Return log₂(1 + SINR) for each row and user, behind the MMSE combiner Ĥ (ĤᴴĤ + I / snr)⁻¹.

    On the downlink its columns are regularised zero-forcing precoders, each sent with the same power.
    """
    ours, true = _stacked(estimate), _stacked(truth)
    combiners = np.linalg.solve(ours @ adjoint(ours) + np.eye(ours.shape[1]) / snr, ours)
    combiners /= np.linalg.norm(combiners, axis=2, keepdims=True).clip(1e-150)
    heard = snr * abs(combiners.conj() @ true.swapaxes(1, 2)) ** 2
    own = np.einsum("tkk->tk", heard)
    return np.log2(1 + own / (heard.sum(axis=1 if downlink else 2) - own + 1))


def by_row(estimate: ComplexArray, truth: ComplexArray, snr: float, align_phase: bool) -> dict[str, RealArray]:
    """Return each row's error, power, caught share and spectral efficiencies, without large copies."""
    parts, chunks = [], -(-estimate.size // _CHUNK_ENTRIES)
    for ours, true in zip(np.array_split(estimate, chunks), np.array_split(truth, chunks), strict=True):
        if len(ours):
            errors = squared_error(ours, true, align_phase), squared_error(0 * ours, true, False)
            rates = spectral_efficiency(ours, true, snr), spectral_efficiency(true, true, snr)
            parts.append((*errors, caught_share(ours, true), *rates))
    names = "error", "power", "caught", "rate", "known_rate"
    return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))


def mean_scores(rows: dict[str, RealArray], weights: RealArray) -> dict[str, float | None]:
    def mean(values: np.ndarray) -> float:
        return float(np.average(values, axis=0, weights=weights).mean())

    if not (weights @ rows["power"]):
        return dict.fromkeys(SCORES)
    values = (
        decibels(mean(rows["error"]) / mean(rows["power"])),
        0 - decibels(mean(rows["caught"])),
        mean(rows["caught"] > 10**-0.1),
        mean(rows["rate"]),
        mean(rows["known_rate"]),
    )
    return dict(zip(SCORES, map(float, values), strict=True))


def first_within_3_db(symbols: IntArray, caught: RealArray) -> int | None:
    """Return the symbol by which every user's beamforming loss had been under 3 dB."""
    reached = caught > 0.5
    return int(symbols[reached.argmax(axis=0).max()]) if reached.any(axis=0).all() else None
