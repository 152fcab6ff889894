"""From a table of an array's responses to a geometry that gives them at any azimuth.

The ideal response of the elements' places is taken off each row. What is left is smooth in the angle, so a short
series fits it, which averages the noise. Each row has a gain and a phase of its own, and neither is kept.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from drivers.array.geometry import DEFAULT_CARRIER_HZ, LIGHT_SPEED, Geometry, unit_vectors
from drivers.array.pattern import Pattern, turned_onto_neighbours
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, RealArray

FEWEST_ANGLES = 5
_STEP_DEG = 0.25  # of the fitted pattern
_MOST_TERMS = 41
_SAME_PLACE = 0.12  # wavelengths rms, by which coupling and the elements' patterns seem to move them
_SAME_SIZE = 1.5  # the ratio of two apertures that may be one array's
_FARTHEST_NEIGHBOUR = 4.0  # wavelengths


def _places(azimuth_deg: RealArray, response: ComplexArray) -> RealArray:
    """Return the elements' places in the horizontal plane (elements, 2), in wavelengths from their centre.

    An element's product with the one before it has no row's phase in it, and shows the step between the two.
    """
    chosen = np.unique(np.linspace(0, len(response) - 1, 361).astype(int))
    toward, gap = unit_vectors(azimuth_deg[chosen], 0)[:, :2], np.radians(np.diff(azimuth_deg[chosen]).max())
    axis = np.arange(0, min(_FARTHEST_NEIGHBOUR, 0.5 / gap) + 0.02, 0.02)
    axis = np.append(-axis[:0:-1], axis)
    # From the front alone, depth cannot be told from an element's own pattern.
    depths = axis if np.ptp(azimuth_deg) > 200 else np.zeros(1)
    along_x, along_y = (
        np.exp(-2j * np.pi * np.outer(own, each)) for own, each in zip((depths, axis), toward.T, strict=True)
    )
    alive, places = np.flatnonzero(response.any(axis=0)), np.zeros((response.shape[1], 2))
    for before, element in pairwise(alive):
        match = abs(along_x * (response[chosen, element] * response[chosen, before].conj()) @ along_y.T)
        row, column = np.unravel_index(match.argmax(), match.shape)
        places[element] = places[before] + [depths[row], axis[column]]
    # Each step's small error adds up, so each element is then held against all of them.
    rest = turned_onto_neighbours(response[chosen] * np.exp(-2j * np.pi * toward @ places.T))
    terms = np.column_stack([np.ones(len(toward)), toward[:, 0] * (len(depths) > 1), toward[:, 1]])
    places += np.linalg.lstsq(terms, np.unwrap(np.angle(rest), axis=0) / (2 * np.pi))[0][1:].T
    for each in places.T:
        each[:] = np.interp(np.arange(len(places)), alive, each[alive])
    return places - places.mean(axis=0)


def _geometry_for(azimuth_deg: RealArray, response: ComplexArray, stated: Geometry | None, trusted: bool) -> Geometry:
    """Return the stated geometry if the table bears it out, and otherwise the places that the table shows."""
    places = _places(azimuth_deg, response)
    if stated:
        own = stated.wavelengths[:, :2] - stated.wavelengths[:, :2].mean(axis=0)
        own = own * [np.ptp(azimuth_deg) > 200, 1]
        sizes = [float(np.sqrt(np.mean(np.sum(each**2, axis=1)))) for each in (places, own)]
        if np.sqrt(np.mean(np.sum((places - own) ** 2, axis=1))) < _SAME_PLACE + 0.05 * sizes[1]:
            return stated
        require(
            not trusted or 1 / _SAME_SIZE < (sizes[0] + 0.1) / (sizes[1] + 0.1) < _SAME_SIZE,
            f"it is for another array or carrier: its elements lie {sizes[0]:.2g} wavelengths from their centre (rms), "
            f"and this array's {sizes[1]:.2g}.",
        )
    numbers = np.arange(len(places)) - (len(places) - 1) / 2
    even = numbers * (numbers @ places[:, 1]) / (numbers @ numbers)
    places[:, 0] *= places[:, 0].std() > _SAME_PLACE
    places[:, 1] = even if (places[:, 1] - even).std() < _SAME_PLACE else places[:, 1]
    carrier_hz = stated.carrier_hz if stated else DEFAULT_CARRIER_HZ
    return Geometry(np.pad(places, ((0, 0), (0, 1))) * LIGHT_SPEED / carrier_hz, carrier_hz)


def require_fine_enough(azimuth_deg: RealArray, wavelengths: RealArray | None) -> None:
    """The outermost element's phase must turn by less than half a cycle from one angle to the next."""
    require(len(azimuth_deg) >= FEWEST_ANGLES, f"it has {len(azimuth_deg)} angles, and {FEWEST_ANGLES} are needed.")
    if wavelengths is not None:
        radius = np.linalg.norm(wavelengths[:, :2] - wavelengths[:, :2].mean(axis=0), axis=1).max()
        most, gaps = min(np.degrees(0.5 / max(radius, 1e-9)), 30), np.diff(azimuth_deg)
        require(
            gaps.max() <= most,
            f"it is too coarse: after {azimuth_deg[gaps.argmax()]:g}° comes a step of {gaps.max():g}°, and an aperture "
            f"of {2 * radius:.3g} wavelengths needs steps of {np.floor(10 * most) / 10:g}° or less.",
        )


def _series(azimuth_deg: RealArray, factors: ComplexArray, fine_deg: RealArray) -> ComplexArray:
    """Fit Legendre polynomials: as many as best predict each row from the others."""
    measured, wanted = (
        np.polynomial.legendre.legvander(2 * (each - fine_deg[0]) / np.ptp(fine_deg) - 1, _MOST_TERMS - 1)
        for each in (azimuth_deg, fine_deg)
    )
    axes = np.linalg.qr(measured)[0]

    def fitted(terms: int) -> tuple[float, ComplexArray, int]:
        own, rows = axes[:, :terms], factors
        for _ in range(4):
            smooth = own @ (own.T @ rows)
            rows = rows * np.exp(1j * np.angle(np.vecdot(rows, smooth)))[:, None]
        left_out = (rows - own @ (own.T @ rows)) / (1 - np.sum(own**2, axis=1, keepdims=True)).clip(1e-9)
        return float(np.sum(abs(left_out) ** 2)), rows, terms

    _, rows, terms = min(map(fitted, range(1, min(len(factors) - 1, _MOST_TERMS + 1))), key=lambda each: each[0])
    return wanted[:, :terms] @ np.linalg.lstsq(measured[:, :terms], rows)[0]


def fit_pattern(
    azimuth_deg: RealArray, response: ComplexArray, stated: Geometry | None, trusted: bool = True
) -> Geometry:
    """Return a geometry whose steering vectors are the table's (angles, elements).

    A `stated` geometry that is `trusted` may refuse the table; one that is only a guess gives way to it.
    """
    azimuth_deg, firsts = np.unique((azimuth_deg + 180) % 360 - 180, return_index=True)
    response = response[firsts]
    azimuth_deg, response = azimuth_deg[response.any(axis=1)], response[response.any(axis=1)]
    require_fine_enough(azimuth_deg, stated.wavelengths if stated and trusted else None)
    response = response / np.linalg.norm(response, axis=1, keepdims=True)
    geometry = replace(_geometry_for(azimuth_deg, response, stated, trusted), pattern=None)
    if geometry.azimuth_limit_deg == 90:  # behind such an array the same phases come again
        azimuth_deg, response = azimuth_deg[abs(azimuth_deg) <= 90], response[abs(azimuth_deg) <= 90]
    require_fine_enough(azimuth_deg, geometry.wavelengths)
    if azimuth_deg[0] + 360 - azimuth_deg[-1] <= np.diff(azimuth_deg).max():  # a whole circle has no ends
        azimuth_deg, response = np.append(azimuth_deg, azimuth_deg[0] + 360), np.vstack([response, response[:1]])
    fine_deg = np.linspace(azimuth_deg[0], azimuth_deg[-1], int(np.ptp(azimuth_deg) / _STEP_DEG) + 2)
    factors = turned_onto_neighbours(response / geometry.steering(azimuth_deg).T)
    return replace(geometry, pattern=Pattern.smooth(fine_deg, _series(azimuth_deg, factors, fine_deg)))
