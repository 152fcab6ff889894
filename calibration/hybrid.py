"""Covariances at the elements from what a few chains saw of them.

Each beam set shows SᴴRS. With a known geometry, R is fitted as non-negative power over a grid of directions; a
small array of unknown geometry is fitted entry by entry. Each set is whitened by the model's own covariance, so
that weak directions count as much as strong ones, and the fit is repeated as the model improves.
"""

from typing import Protocol

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, RealArray, adjoint, hermitian_part, raise_eigenvalues, whiteners

MOST_ELEMENTS_BY_ENTRY = 48
_MOST_DIRECTIONS = 3000
_PASSES = 3


class Fit(Protocol):
    def __call__(self, sets: ComplexArray, seen: ComplexArray, known: ComplexArray, counts: RealArray) -> ComplexArray:
        """Return R such that seen ≈ SᴴRS + known for each set, where `counts` samples lie behind each."""


def through(sets: ComplexArray, covariance: ComplexArray) -> ComplexArray:
    return adjoint(sets) @ covariance @ sets


def misfit(seen: ComplexArray, model: ComplexArray) -> float:
    """Return the rms error of the whitened covariances' entries."""
    white = whiteners(model)
    return float(np.sqrt(np.mean(abs(white @ (seen - model) @ adjoint(white)) ** 2)))


def _real_rows(matrices: ComplexArray) -> RealArray:
    """A Hermitian matrix's real part is symmetric and its imaginary part skew, so their sum loses nothing."""
    return matrices.real + matrices.imag


def _first_model(seen: ComplexArray, known: ComplexArray) -> ComplexArray:
    return np.array([raise_eigenvalues(each) for each in seen - known]) + known


class AngleFit:
    """`blur` spreads each direction's power over that many beamwidths, for what the sweep could not resolve.

    `thrift` prefers the least total power among fits that are nearly as good. Without it, power collects in
    directions that the beams hardly hear, such as the nulls that keep an interferer out.

    A direction is kept if its power is `significant` standard errors or more.
    """

    def __init__(self, geometry: Geometry, blur: float = 0.1, thrift: float = 0.0, significant: float = 4.0) -> None:
        self._thrift, self._significant = thrift, significant
        extent = np.ptp(geometry.wavelengths, axis=0)
        steps = 5.0 if min(extent[1:]) < 0.01 else 3.0  # for each beamwidth
        while len(toward := _directions(extent, steps)) > _MOST_DIRECTIONS:
            steps *= 0.9
        self._rays = geometry.response(toward) / np.sqrt(geometry.elements)
        self._near = abs(adjoint(self._rays) @ self._rays) ** 2 > 0.5
        # A Gaussian spread of directions tapers the covariance with the distance between elements.
        places = geometry.wavelengths / np.maximum(extent + 0.5, 0.5)
        self._taper = np.exp(-2 * (np.pi * blur) ** 2 * np.sum((places[:, None] - places) ** 2, axis=2))

    def __call__(self, sets: ComplexArray, seen: ComplexArray, known: ComplexArray, counts: RealArray) -> ComplexArray:
        from scipy.optimize import nnls  # slow to import

        model, caught = _first_model(seen, known), adjoint(sets) @ self._rays
        allowed, powers = np.ones(self._rays.shape[1], bool), np.zeros(self._rays.shape[1])
        for turn in range(_PASSES):
            white = whiteners(model) * counts[:, None, None] ** 0.25
            beams = white @ caught[:, :, allowed]
            matrix = _real_rows(beams[:, :, None] * beams[:, None].conj()).reshape(-1, beams.shape[2])
            precision = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
            scores = np.zeros(len(allowed))
            target = _real_rows(white @ (seen - known) @ adjoint(white)).ravel()
            if self._thrift and powers.any():
                price = np.sqrt(self._thrift) * np.linalg.norm(matrix @ powers[allowed]) / powers.sum()
                matrix, target = np.vstack([matrix, np.full(len(precision), price)]), np.append(target, 0)
            scores[allowed] = nnls(matrix / precision, target, maxiter=100 * matrix.shape[1])[0]
            powers = np.zeros(len(allowed))
            powers[allowed] = scores[allowed] / precision
            model = (caught * powers) @ adjoint(caught) + known
            if turn == _PASSES - 2:  # noise can only add power, so what could be noise is taken out
                allowed = self._near @ scores > self._significant
                if not allowed.any():
                    return np.zeros_like(self._taper, complex)
        return hermitian_part((self._rays * powers) @ adjoint(self._rays)) * self._taper


def _directions(extent: RealArray, steps: float) -> RealArray:
    def count(span: float, aperture: float) -> int:
        return max(int(span * steps * (aperture + 0.5)), 25) | 1 if aperture > 0.01 else 1

    if extent[0] < 0.01:  # in the y-z plane, where only the direction's y and z matter
        axes = [np.linspace(-1, 1, count(2, each)) if each > 0.01 else np.zeros(1) for each in extent[1:]]
        y, z = (each.ravel() for each in np.meshgrid(*axes))
        return np.stack([0 * y, y, z], axis=1)[y**2 + z**2 <= 1 + 1e-9]
    azimuths = np.linspace(-np.pi, np.pi, count(2 * np.pi, float(np.hypot(*extent[:2]))), endpoint=False)
    elevations = np.linspace(-1.4, 1.4, count(2.8, extent[2])) if extent[2] > 0.01 else np.zeros(1)
    azimuth, elevation = (each.ravel() for each in np.meshgrid(azimuths, elevations))
    return np.stack(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], axis=1
    )


def fit_entries(sets: ComplexArray, seen: ComplexArray, known: ComplexArray, counts: RealArray) -> ComplexArray:
    elements, model = sets.shape[1], _first_model(seen, known)
    for _ in range(2):
        white = whiteners(model) * counts[:, None, None] ** 0.25
        beams = white @ adjoint(sets)
        # R is written as the real matrix X = Re R + Im R.
        products = np.einsum("san,sbm->sabnm", beams, beams.conj())
        matrix = (products.real + products.imag.swapaxes(3, 4)).reshape(-1, elements**2)
        target = _real_rows(white @ (seen - known) @ adjoint(white)).ravel()
        normal = matrix.T @ matrix
        entries = np.linalg.solve(normal + 1e-12 * normal.diagonal().mean() * np.eye(len(normal)), matrix.T @ target)
        entries = entries.reshape(elements, elements)
        covariance = raise_eigenvalues((entries + entries.T) / 2 + 0.5j * (entries - entries.T))
        model = through(sets, covariance) + known
    return covariance
