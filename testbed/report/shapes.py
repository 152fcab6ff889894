"""The curves that the report and the live page both draw."""

import colorsys

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint, decibels
from drivers.waveform.subcarriers import Subcarriers
from testbed.report.outcome import GroupResult

_POINTS, _MOST_ROWS = 200, 2000
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31")


def colour_of(number: int) -> str:
    """Return a user's or a tracker's own colour. The first few can be told apart with any colour vision."""
    if number < len(_COLOURS):
        return _COLOURS[number]
    return "#" + bytes(round(255 * each) for each in colorsys.hls_to_rgb(0.382 * number % 1, 0.42, 0.7)).hex()


def beam_patterns(geometry: Geometry | None, weights: ComplexArray, azimuth_deg: RealArray) -> RealArray:
    """Return each beam's power gain (..., chains, azimuths); without a geometry, its share on each element."""
    if geometry:
        return geometry.beam_patterns(weights, azimuth_deg)
    power = abs(weights.swapaxes(-1, -2)) ** 2
    return power / power.sum(axis=-1, keepdims=True).clip(1e-60)


def thinned(times: RealArray, values: RealArray, points: int) -> tuple[RealArray, RealArray]:
    """Return the ends of at most `points` stretches, and the mean of what is known in each, or NaN."""
    edges = np.unique(np.linspace(0, len(times), points, endpoint=False).astype(int))
    counted = np.add.reduceat(np.isfinite(values), edges, dtype=int)
    means = np.add.reduceat(np.nan_to_num(values), edges) / np.where(counted, counted, np.nan)
    return times[np.append(edges[1:], 0) - 1], means


def heldout_curve(group: GroupResult, users: slice = slice(None)) -> tuple[RealArray, RealArray]:
    """Return the held-out error over stretches with enough probes to draw. It is NaN where noise hides it."""
    return probed_curve(group.heldout_symbol, group.heldout_error, group.heldout_power, users)


def probed_curve(
    symbols: RealArray | None, errors: RealArray | None, powers: RealArray | None, users: slice = slice(None)
) -> tuple[RealArray, RealArray]:
    if symbols is None or errors is None or powers is None:
        return np.zeros(0), np.zeros(0)
    points = int(np.clip(len(symbols) // 8, 1, 40))
    times, error, power = (
        thinned(symbols, each, points)[1]
        for each in (1.0 * symbols, errors[:, users].sum(axis=1), powers[:, users].sum(axis=1))
    )
    return times, np.where((error > 0) & (power > 0), error / power.clip(1e-300), np.nan)


def relative_errors(
    symbols: IntArray, channels: ComplexArray, predicted: RealArray, truths: ComplexArray | None, align_phase: bool
) -> tuple[RealArray, RealArray, RealArray]:
    """Return times, and each user's true and predicted error over its channel's power, (users, times) or NaN."""
    rows = slice(None, None, -(-len(symbols) // _MOST_ROWS))
    ours, expected = channels[rows].astype(complex), predicted[rows].astype(float)
    true = np.full_like(ours, np.nan) if truths is None else truths[rows]
    match, (own, power) = np.sum(ours * true.conj(), axis=(2, 3)), np.sum(abs(np.array([ours, true])) ** 2, axis=(3, 4))
    sums = own + power - 2 * (abs(match) if align_phase else match.real), power, expected, own + expected
    means = np.array([[thinned(symbols[rows], user, _POINTS)[1] for user in each.T] for each in sums])
    times = thinned(symbols[rows], symbols[rows], _POINTS)[0]
    return times, means[0] / means[1].clip(1e-300), means[2] / means[3].clip(1e-300)


def outages(symbols: IntArray) -> IntArray:
    """Return the first and last symbol of each long stretch without an estimate."""
    steps = np.diff(symbols)
    long = np.flatnonzero(steps > max(8 * np.median(steps), 0.01 * steps.sum())) if len(steps) else steps
    return np.column_stack([symbols[long], symbols[long + 1]])


def broken(symbols: RealArray, values: RealArray, gaps: IntArray) -> tuple[RealArray, RealArray]:
    """Return a curve with NaN in each gap, so that no line crosses one."""
    middles = np.sort(gaps.mean(axis=1))
    places = np.searchsorted(symbols, middles)
    return np.insert(1.0 * symbols, places, middles), np.insert(1.0 * values, places, np.nan)


def are_beams(weights: ComplexArray) -> bool:
    """Weights (…, elements, chains) that pass on every element select nothing."""
    return weights.shape[-1] < weights.shape[-2]


def beam_directions(geometry: Geometry, weights: ComplexArray) -> RealArray:
    """Return the azimuth at which each beam (..., elements, chains) catches the most."""
    limit = geometry.azimuth_limit_deg
    axis = np.linspace(-limit, limit, int(np.clip(16 * np.ptp(geometry.wavelengths[:, 1]), 181, 1441)))
    return axis[abs(adjoint(weights) @ geometry.steering(axis).astype(np.complex64)).argmax(axis=-1)]


def time_axis(symbol_rate_hz: float | RealArray | None) -> tuple[float, str]:
    """Return what turns symbols into the axis's unit, and its label."""
    return (1 / float(symbol_rate_hz), "air time (s)") if symbol_rate_hz else (1.0, "air time (symbols)")


def power_by_direction_and_delay(
    geometry: Geometry, offsets_hz: RealArray, response: ComplexArray, reference_deg: float | None, points: int
) -> tuple[RealArray, RealArray, RealArray]:
    """Return azimuths, the delays that hold power, and the dB below the peak (delays, azimuths) of one response.

    With `reference_deg`, delays count from the strongest one in that direction.
    """
    subcarriers, limit = Subcarriers(offsets_hz), geometry.azimuth_limit_deg
    if reference_deg is not None:
        heard = response.T if np.isnan(reference_deg) else (response @ geometry.steering(reference_deg).conj()).T
        response = response * subcarriers.turns(-subcarriers.best_delay(heard))[:, None]
    tapered = response.T * np.sin(np.pi * (0.1 + 0.8 * (offsets_hz - offsets_hz.min()) / np.ptp(offsets_hz)))
    profile = np.sum(abs(subcarriers.by_delay(tapered)) ** 2, axis=0)
    held, margin_s = subcarriers.delays_s[profile >= 3e-3 * profile.max()], 2 * subcarriers.resolution_s
    delays_s, azimuths = (
        np.linspace(held[0] - margin_s, held[-1] + margin_s, points),
        np.linspace(-limit, limit, 2 * points + 1),
    )
    powers = decibels(abs(subcarriers.turns(-delays_s) @ tapered.T @ geometry.steering(azimuths).conj()) ** 2)
    return azimuths, delays_s, powers - powers.max()
