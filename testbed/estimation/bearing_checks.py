"""How far a bearing can be trusted, from the estimated channel alone."""

import numpy as np

from drivers.array.aperture import Aperture
from drivers.array.geometry import Geometry
from drivers.support.numerics import BoolArray, ComplexArray, RealArray
from drivers.waveform.subcarriers import Subcarriers
from testbed.estimation.grid import search_grid
from testbed.estimation.wavefronts import Wavefronts

_ROWS = 24  # that are fitted, spread over the run
_GOOD_FIT, _POOR_FIT = 0.95, 0.4
_STEADY = 0.9  # the share of the rows' power in their common direction
_MOSTLY_PHASE = 0.15  # of what a wave leaves unexplained is in the amplitudes; echoes put about half there
BORROWED = (
    "Users who share an SRS cannot be told apart: one's strongest path may be another's late echo, so it has no "
    "bearing. Give them other comb offsets, or cyclic shifts that lie further apart."
)
_ON_TIME = 0.2  # of the early path's power
_SAME_WAVE = 0.98  # the overlap of two directions that cannot be told apart


def check_plane_wave(
    name: str, geometry: Geometry, channels: ComplexArray, error: float
) -> tuple[float | None, list[str]]:
    """Return the share of the power in each user's best single wave, and a warning if that makes the bearing doubtful.

    `channels` is (rows, users, taps, elements), and `error` the estimate's predicted one. Echoes are ordinary, so a
    poor fit is reported only where the elements' phases alone spoil it, or where it is very poor and never changes.
    """
    aperture = Aperture.of(geometry)
    grid, chosen = search_grid(aperture), channels[:: -(-len(channels) // _ROWS) or 1].astype(complex)
    if not (aperture and grid and chosen.any()):
        return None, []
    fronts, caught, warnings = Wavefronts(aperture), 0.0, []
    for own in chosen.swapaxes(0, 1):
        # A path between two taps lies on many, with one signature over the elements.
        _, sizes, signatures = np.linalg.svd(own, full_matrices=False)
        rows = sizes[:, :1] * signatures[:, 0]
        powers = np.sum(abs(rows) ** 2, axis=1)
        if not powers.any():
            continue
        fit = powers @ [fronts.best_wave(grid, row)[1] for row in rows] / powers.sum()
        caught += fit * powers.sum()
        ripple = np.var(abs(rows), axis=1).sum() * geometry.elements / powers.sum()
        steady = np.linalg.norm(rows, 2) ** 2 > _STEADY * powers.sum()
        doubtful = ripple < _MOSTLY_PHASE * (1 - fit) or (steady and fit < _POOR_FIT)
        if fit < _GOOD_FIT and doubtful and error < (1 - fit) * powers.mean() / 2:
            warnings = [
                f"The channel of {name} is no plane wave: the best one holds {fit:.0%} of it, so the bearing may be "
                "wrong. The cause may be echoes, cables in another order, or a missing or stale calibration. Check "
                "frontend.channel_order, and run `testbed calibrate array`."
            ]
    return float(caught / np.sum(abs(chosen) ** 2)), warnings


def borrowed_paths(responses: ComplexArray, subcarriers: Subcarriers) -> BoolArray:
    """Return which users' strongest paths may be late echoes of another user, who shares their subcarriers.

    Such a path comes before all other users' paths, and a path from elsewhere comes on time. `responses` is (users,
    subcarriers, chains).
    """
    delays_s = np.arange(-0.45 * subcarriers.span_s, 0.5 * subcarriers.span_s, subcarriers.resolution_s / 4)
    by_delay = subcarriers.signatures(delays_s).conj() @ responses
    powers, borrowed = np.sum(abs(by_delay) ** 2, axis=2), np.zeros(len(responses), bool)
    firsts = np.array([np.argmax(own > 0.7 * own.max()) for own in powers])
    user, on_time = np.argsort(firsts)[0], int(np.median(np.sort(firsts)[1:])) + 1
    if firsts[user] + 3 <= on_time < len(delays_s):
        early = by_delay[user, firsts[user]] / np.linalg.norm(by_delay[user, firsts[user]])
        elsewhere = powers[user, on_time] - abs(np.vdot(early, by_delay[user, on_time])) ** 2
        borrowed[user] = elsewhere > _ON_TIME * powers[user].max()
    return borrowed


def check_ambiguity(name: str, geometry: Geometry, azimuth_deg: RealArray, elevation_deg: RealArray) -> list[str]:
    """Warn if the last bearing of a user, (rows, users), has a grating lobe."""
    wavelengths, limit = geometry.wavelengths, geometry.azimuth_limit_deg
    if len(wavelengths) < 2 or np.sort(np.linalg.norm(wavelengths - wavelengths[0], axis=1))[1] <= 0.5 + 1e-6:
        return []
    axis = np.linspace(-limit, limit, int(np.clip(400 * np.ptp(wavelengths), 3601, (1 << 24) // geometry.elements)))
    warnings = []
    for azimuths, elevations in zip(azimuth_deg.T, np.nan_to_num(elevation_deg.T), strict=True):
        for row in np.flatnonzero(np.isfinite(azimuths))[-1:]:
            own = geometry.steering(azimuths[row], elevations[row])[:, 0]
            overlaps = abs(own.conj() @ geometry.steering(axis, elevations[row])) ** 2 / geometry.elements**2
            lobes = np.split(np.arange(len(axis)), np.flatnonzero(np.diff(overlaps > _SAME_WAVE)) + 1)
            peaks = [axis[lobe[overlaps[lobe].argmax()]] for lobe in lobes if overlaps[lobe[0]] > _SAME_WAVE]
            if limit == 180 and len(peaks) > 1 and min(overlaps[[0, -1]]) > _SAME_WAVE:  # one lobe, across the seam
                peaks.pop()
            if len(peaks) > 1:
                warnings.append(
                    f"The bearing of {name} is ambiguous: the elements are so far apart that "
                    f"{' and '.join(f'{each:.1f}°' for each in peaks)} look alike."
                )
    return warnings
