"""One user: a filter, the spectrum that it learns, and the search for its paths."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import digamma

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from testbed.estimation.following.acquisition import Sighting
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.filter import Filter, Looks, Update
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.initiation import Initiator
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import NewPath, Paths
from testbed.estimation.following.search import PathSearch
from testbed.estimation.following.spectrum import covariances

_NIS_VALUES = 100  # over which the NIS is averaged at least
_OUTLIER_POWER = 4.0  # of a block's white residuals, from which it counts less in the search


class User:
    def __init__(
        self, taps: int, directions: Grid | None, cells: Grid, captures: bool, parameters: Parameters, pace: float = 1
    ) -> None:
        """`pace` is how much more happens in a step than on a stream."""
        self._parameters, self.blocks, self._pace = parameters, 0, pace
        self.paths = Paths((directions or cells).aperture.offsets, parameters)
        self.diffuse = Diffuse(cells, taps, parameters, self._pace)
        self.filter = Filter(self.paths, self.diffuse, taps, captures, parameters)
        self._search = PathSearch(directions, self.paths.wavefronts, parameters) if directions else None
        self.initiator = Initiator(self.filter, self._search, captures, parameters, pace)
        self._nis = 1.0
        self.power = 0.0  # of the estimate
        self.found = False
        # The error is signatures @ c, where c has `covariance`. Errors on different taps do not add up in a beam.
        self.signatures, self.signature_taps = np.zeros((len(cells.aperture.offsets), 0), complex), np.zeros(0, int)
        self.covariance = np.zeros((0, 0), complex)

    def start_from(self, sighting: Sighting, before: "User") -> None:
        """Begin with one wave, and with cells that may hold what it leaves. `before` is the user who is replaced."""
        initiator, step, spectrum = self.initiator, before.initiator.step, self.diffuse.spectrum
        initiator.step, initiator.look_noise, initiator.cell_noise = (
            step,
            before.initiator.look_noise,
            before.initiator.cell_noise,
        )
        self.filter.begin(before.filter.time, step)
        self.blocks, self.found, self.power = before.blocks, before.found, sighting.amplitude**2
        spectrum.powers[:], spectrum.looks[:] = self.power * sighting.unexplained / spectrum.powers.shape[1], 1
        shape, snr = np.append(0, sighting.cosines), 10 / sighting.unexplained
        wave = NewPath(sighting.tap, sighting.amplitude, shape, 0, 0 * sighting.cosines, snr, 10 * step)
        self.filter.insert(0, *self.paths.add(wave, step, self._pace))
        initiator.choose_cells()

    def follow(
        self, looks: Looks, responses: ComplexArray
    ) -> Iterator[tuple[slice, Update, ComplexArray, ComplexArray]]:
        """Take the blocks in as few updates as will do. `responses` are the beams' to the cells.

        Yields each update's blocks and result, with beams and residuals in which noise and cells together are white.
        """
        spectrum, initiator, count = self.diffuse.spectrum, self.initiator, len(looks.times)
        pieces = min(-(-2 * looks.values.size // self._parameters.most_rows), count)
        waiting = [(count * piece // pieces, count * (piece + 1) // pieces) for piece in reversed(range(pieces))]
        while waiting:
            first, end = waiting.pop()
            own = slice(first, end)
            some = replace(looks, **{name: values[own] for name, values in vars(looks).items()})
            seen, noises = (
                (responses[own], some.gains, some.values),
                (initiator.look_noise, initiator.cell_noise, self.power),
            )
            if not spectrum.looks.any():
                spectrum.learn(*seen, some.values, *noises)
                initiator.choose_cells()
            clutter = covariances(responses[own], some.gains, self.diffuse.idle_powers).astype(complex)
            clutter += 1e-6 * np.einsum("btii->bt", clutter).real[..., None, None] * np.eye(clutter.shape[-1])
            if (update := self.filter.update(some, clutter, initiator.step)) is None:
                initiator.choose_cells()
                waiting += [((first + end) // 2, end), (first, (first + end) // 2)]
                continue
            before = spectrum.powers
            ratios = self.diffuse.power_ratios(self.filter.states(self.diffuse), self.filter.variances(self.diffuse))
            if measured := np.count_nonzero(some.gains) * some.values.shape[2]:
                # A geometric mean soon forgets the huge values of the start. The digamma takes its bias out.
                nis = np.clip(update.energies.sum() / np.exp(digamma(measured)), 0.01, 4)
                self._nis *= (nis / self._nis) ** min(measured * self._pace / _NIS_VALUES, 1)
            spectrum.rescale(self._nis, some.measured.sum() * self._pace)
            spectrum.learn(*seen, update.residuals, *noises, (self.diffuse.cells, ratios))
            initiator.widen(np.where(before > 0, before, spectrum.powers))
            self.blocks += int(some.measured.sum())
            yield own, update, *self._whiten_for_search(some, responses[own], update.residuals)

    def _whiten_for_search(
        self, looks: Looks, responses: ComplexArray, residuals: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        whiteners = self.diffuse.spectrum.whiteners(responses, looks.gains)
        white = (whiteners @ residuals[..., None])[..., 0]
        weights = np.maximum(np.mean(abs(white) ** 2, axis=2, keepdims=True) / _OUTLIER_POWER, 1) ** -0.5
        scaled = (whiteners * (looks.gains[..., None] * weights)[..., None]).astype(np.complex64)
        beams, white = scaled @ looks.beams[:, None].astype(np.complex64), (white * weights).astype(np.complex64)
        if self._search and (measured := looks.measured).any():
            self._search.add(looks.times[measured], beams[measured], white[measured])
        return beams, white

    def covariance_at(self, ahead: float) -> ComplexArray:
        return self.filter.coefficient_covariance(ahead) * (self.signature_taps[:, None] == self.signature_taps)

    def review(self, gains: ComplexArray, ahead: float) -> None:
        """Let paths and cells come and go, and note the error so many symbols ahead. `gains` are the elements'."""
        self.initiator.review(self.blocks)
        signatures, self.signature_taps = self.filter.signatures()
        self.signatures = signatures * gains[:, None]
        self.covariance = self.covariance_at(ahead)

    def predicted_error(self, nis: float) -> float:
        """Return ‖h − ĥ‖²: the filter's own, scaled by the innovations, and the power of the cells outside it."""
        diffuse, initiator = self.diffuse, self.initiator
        # A faint cell that the samples say little about owes its variance to its prior, which is mostly too large.
        known = diffuse.known_shares(self.filter.states(diffuse), self.filter.variances(diffuse))
        snrs = (diffuse.spectrum.powers / initiator.cell_noise)[diffuse.cells]
        weights = np.append(np.ones(len(self.covariance) - len(known)), np.sqrt(np.maximum(known, snrs / (snrs + 2))))
        own = np.vdot(adjoint(self.signatures) @ self.signatures, self.covariance * np.outer(weights, weights)).real
        idle = np.maximum(diffuse.idle_powers - initiator.look_noise / 4, 0).sum()
        return float(self._parameters.error_scale * (own * np.sqrt(nis) + idle))

    def error_along(self, rows: ComplexArray, tap: int) -> RealArray:
        """Return the variance of each of rows @ (a tap's error)."""
        seen = rows @ self.signatures * (self.signature_taps == tap)
        return abs(np.vecdot(seen, seen @ self.covariance).real) * max(self._nis, 1)

    def error_covariance(self, taps: int, ahead: float) -> ComplexArray:
        """Return the filter's own, (taps, elements, elements)."""
        if not len(self.covariance):
            return np.zeros((taps, len(self.signatures), len(self.signatures)), complex)
        own = self.signatures * (self.signature_taps == np.arange(taps)[:, None, None])
        return own @ self.covariance_at(ahead) @ adjoint(own)
