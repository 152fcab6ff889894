"""How far a bearing can be trusted, from the estimated channel alone."""

import numpy as np

from drivers.array.aperture import Aperture
from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.following.grid import search_grid
from testbed.estimation.following.wavefronts import Wavefronts

_ROWS = 24  # that are fitted, spread over the run
_GOOD_FIT, _POOR_FIT = 0.95, 0.4
_STEADY = 0.9  # the share of the rows' power in their common direction
_MOSTLY_PHASE = 0.15  # of what a wave leaves unexplained is in the amplitudes; echoes put about half there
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
    fronts, caught, warnings = Wavefronts(aperture.offsets), 0.0, []
    for own in chosen.swapaxes(0, 1):
        rows = own[:, np.sum(abs(own) ** 2, axis=(0, 2)).argmax()]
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
