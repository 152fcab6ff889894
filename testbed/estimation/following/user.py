"""One user: a filter, the spectrum that it learns, and the search for its paths."""

from collections.abc import Iterator

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, adjoint
from drivers.waveform.basis import Basis
from testbed.estimation.following.acquisition import Sighting
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.filter import Filter, Looks, Update
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import NewPath, Paths
from testbed.estimation.following.predicted_error import PredictedError, error_of_cells
from testbed.estimation.following.search import PathSearch
from testbed.estimation.following.spectrum import POWER_FLOOR, Conditions
from testbed.estimation.following.surprise import Surprise
from testbed.estimation.grid import Grid

_MOST_BLOCKS = 32  # in one update, over which the paths' process noise is lumped
_NIS_VALUES, _MOST_NIS = 100, 4.0  # over which the NIS is averaged, and the most that one update counts for
_MOST_SHARED = 0.1  # of a path's wave that the cells may hold for long
_JUMP_NIS = 30.0  # over the usual one
_LONGEST_PAUSE = 20  # steps, across which the phases of paths can still be predicted from one another
_PAUSE_SCATTER = 0.03  # of the power, that may have come up anywhere in a pause
MOST_PACE = 6.0  # by which dead time makes a step count for more than one on a stream
_MOST_ROWS = 192  # real measurements in one update, whose cost is cubic in them
_ERROR_SCALE = 1.1  # of the filter's own error, for what it does not model; the median over drawn scenes


def _heard_powers(looks: Looks, now: Conditions) -> RealArray:
    """Return the mean power of a cell on each row, with which an unknown row starts."""
    reach = np.sum(abs(looks.responses) ** 2, axis=(1, 2)) @ looks.gains**2
    return np.sum(abs(looks.values) ** 2, axis=(0, 2)) / (reach + 1e-300) + POWER_FLOOR * now.look_noise


class User:
    def __init__(
        self,
        basis: Basis,
        directions: Grid | None,
        cells: Grid,
        free_phase: bool,
        parameters: Parameters,
        pace: float = 1,
    ) -> None:
        """`pace` is how much more happens in a step than on a stream."""
        self.basis, self._most_paths, self.blocks, self._pace, self._length = (
            basis,
            parameters.most_paths,
            0,
            pace,
            _MOST_BLOCKS,
        )
        self.paths = Paths((directions or cells).aperture, basis, free_phase)
        self.diffuse = Diffuse(cells, len(basis), parameters.group_cells, pace)
        self.filter = Filter(self.paths, self.diffuse, free_phase)
        self._search = (
            PathSearch(directions, self.paths, parameters.birth_snr, pace) if directions and self._most_paths else None
        )
        self.nis, self.power = 1.0, 0.0  # the latter of the estimate
        # The error after the last review: the paths' as a factor (rows, elements, columns), and each cell's variance.
        self.path_error, self.cell_errors = self.paths.error_factor(0, 0), np.zeros((len(basis), len(cells)))
        self.path_doubt = self.path_error  # for the beams; a new path's is far more than its part of the error
        self._absorbed_at, self._free_phase = 0, free_phase
        self._gains: ComplexArray = np.ones(1)

    def change_rows(self, places: IntArray, looks: Looks, now: Conditions) -> None:
        """Follow a change of the basis. `looks` are on the new rows."""
        self.paths.adopt(self.paths.states, self.paths.covariance)
        self.diffuse.change_rows(places, _heard_powers(looks, now))
        if self._search:
            self._search.change_rows(places)

    def start_from(self, sighting: Sighting, before: "User", now: Conditions) -> None:
        """Begin with one wave, and with cells that may hold what it leaves. `before` is the user who is replaced."""
        self.filter.begin(before.filter.time, now.step)
        self.blocks, self.power, (taps, cells) = before.blocks, sighting.amplitude**2, self.cell_errors.shape
        self.diffuse.begin(np.full(taps, self.power * sighting.unexplained / cells), now.step)
        shape, snr = np.append(0, sighting.cosines), 10 / sighting.unexplained
        wave = NewPath(
            self.basis.delay_of(sighting.tap), sighting.amplitude, shape, 0, 0 * sighting.cosines, snr, 10 * now.step
        )
        self.paths.add(wave, now.step, self._pace)

    def follow(self, looks: Looks, now: Conditions) -> Iterator[tuple[slice, Update]]:
        """Take the blocks in as few updates as will do, and yield each one's blocks and result."""
        first, (count, _, chains) = 0, looks.values.shape
        if np.isnan(self.filter.time):
            if not looks.measured.any():
                return
            self.filter.begin(looks.times[0] - now.step, now.step)
            self.diffuse.begin(_heard_powers(looks, now), now.step * max(now.pilot_share, 1 / MOST_PACE))
        if self._free_phase and looks.times[0] - self.filter.time > _LONGEST_PAUSE * now.step:
            self._resume(looks, now)
        most = int(np.clip(_MOST_ROWS // (2 * chains), 1, _MOST_BLOCKS))
        while first < count:
            updates = -(-(count - first) // most)  # that are still needed, and share the blocks evenly
            some = looks.part(own := slice(first, first + min(self._length, -(-(count - first) // updates))))
            try:
                update = self.filter.update(some, now)
            except Surprise as surprise:
                self._length = surprise.block or 1  # the blocks before it come first
                if not surprise.block:
                    self._recover(surprise.jumped, now)
                continue
            if self._search and update.nis > _JUMP_NIS * max(self.nis, 1):  # what came before is another channel's
                self._search.clear()
            self.nis += min(some.count * self._pace / _NIS_VALUES, 1) * (min(update.nis, _MOST_NIS) - self.nis)
            first, self._length = own.stop, min(2 * self._length, most)
            self.blocks += int(some.measured.sum())
            yield own, update

    def _recover(self, jumped: bool, now: Conditions) -> None:
        if not jumped:
            return self.paths.unsettle(now.step)
        self.paths.keep(np.zeros(len(self.paths), bool))
        self.diffuse.forget(self.power, now.look_noise)
        if self._search:
            self._search.clear()

    def _resume(self, looks: Looks, now: Conditions) -> None:
        """Paths may make whole turns in a pause, and a filter that linearised across it would follow an alias."""
        self.paths.adopt(*self.paths.predicted(looks.times[0] - self.filter.time))
        self.paths.refit_gains(looks.beams[0], looks.gains[0], looks.values[0])
        self.diffuse.forget(_PAUSE_SCATTER * self.power, now.look_noise)
        self.filter.time = looks.times[0]
        if self._search:
            self._search.clear()

    def learn(self, looks: Looks, residuals: ComplexArray, now: Conditions) -> tuple[ComplexArray, ComplexArray]:
        """Learn the cells' powers from what the paths left, and keep that for the search.

        Returns the beams and the residuals, with noise and cells together white in them.
        """
        spectrum, measured = self.diffuse.spectrum, looks.measured
        whiteners = spectrum.whiteners(looks.responses, looks.gains)
        white = (whiteners @ residuals[..., None])[..., 0].astype(np.complex64)
        scaled = (whiteners * looks.gains[..., None, None]).astype(np.complex64)
        beams, blocks = scaled @ looks.beams[:, None], measured.sum() * self._pace
        if blocks:
            before = spectrum.powers
            spectrum.learn(scaled @ looks.responses[:, None], white, self.diffuse.shares(), blocks, now)
            self.diffuse.keep_errors(before)
            if self._search:
                self._search.add(looks.times[measured], beams[measured], white[measured])
        return beams, white

    def review(self, now: Conditions, gains: ComplexArray, ahead: float, channel: ComplexArray) -> None:
        """Note the error so many symbols ahead, and let paths come and go. `gains` are the elements'.

        What a path gains the cells lose, and the reverse, so the estimate stays as it is.
        """
        self._gains, self.power = gains, float(np.vdot(channel, channel).real)
        self.path_error, self.cell_errors = self.path_error_at(ahead), self.diffuse.channel_errors(ahead)
        paths, before = self.paths, self.paths.states
        most = min(self._most_paths, max(paths.wavefronts.elements // 2, 2))
        self.dissolve(paths.lost(self.power), now)
        self._absorb(now)
        weakest = 2 * paths.powers.min() if len(paths) >= most > 0 else 0
        search = self._search
        for found in search.new_paths(self.filter.time, now.step, weakest, now.interferers) if search else []:
            if len(paths) >= most:
                self.dissolve(np.arange(len(paths)) == paths.powers.argmin(), now)
            paths.add(found, now.step, self._pace)
            self.diffuse.give_up(paths.wave(-1), found.doppler, now.look_noise)
            paths.merge_last(2 * found.duration)
        self.path_doubt = self.path_error if paths.states is before else self.path_error_at(ahead)

    def _absorb(self, now: Conditions) -> None:
        """No measurement tells a path from the same wave in the cells, so what lasts there is moved to the path."""
        paths, steps, self._absorbed_at = self.paths, (self.blocks - self._absorbed_at) * self._pace, self.blocks
        if not len(paths):
            return
        before = paths.shares_in(self.diffuse.channel())
        lasting = paths.lasting_shares(before, steps)
        for index in np.flatnonzero(abs(lasting) > _MOST_SHARED).tolist():
            self.diffuse.add(-lasting[index] * paths.wave(index), paths.dopplers(paths.states)[index], now.look_noise)
            paths.grow(index, (before - paths.shares_in(self.diffuse.channel()))[index])
            before = paths.shares_in(self.diffuse.channel())

    def dissolve(self, gone: BoolArray, now: Conditions) -> None:
        """Paths that go together may cancel each other, so the cells are given their sum."""
        if gone.any():
            wave = np.sum([self.paths.wave(index) for index in np.flatnonzero(gone).tolist()], axis=0)
            doppler = self.paths.dopplers(self.paths.states)[np.argmax(self.paths.powers * gone)]
            self.diffuse.add(wave, doppler, now.look_noise)
            self.paths.keep(~gone)

    def path_error_at(self, ahead: float) -> ComplexArray:
        return self.paths.error_factor(ahead, self.filter.phase_variance(ahead)) * self._gains[:, None]

    def predicted_error(self, nis: float, now: Conditions) -> PredictedError:
        """Return the filter's own error, scaled by the innovations."""
        diffuse, scale = self.diffuse, _ERROR_SCALE * float(np.sqrt(nis))
        cells = error_of_cells(self.cell_errors, diffuse.known_shares(), diffuse.spectrum.powers, now.cell_noise)
        return cells.scaled(scale).plus(scale * float(np.sum(abs(self.path_error) ** 2)))

    def error_along(self, readers: ComplexArray, mix: ComplexArray) -> RealArray:
        """Return the variance of each of readers @ (the error of a mix of the rows)."""
        cells = abs(self.diffuse.grid.responses(readers * self._gains)) ** 2 @ (abs(mix) ** 2 @ self.cell_errors)
        paths = readers @ np.tensordot(mix, self.path_error, 1)
        return (np.sum(abs(paths) ** 2, axis=1) + cells) * max(self.nis, 1)

    def error_covariance(self, ahead: float) -> ComplexArray:
        """Return the filter's own, (taps, elements, elements), but for the doubt that faint cells exist at all."""
        grid, paths = self.diffuse.grid, self.path_error_at(ahead)
        cells = grid.vectors(np.arange(len(grid))) * self._gains[:, None]
        return paths @ adjoint(paths) + cells * self.diffuse.channel_errors(ahead)[:, None] @ adjoint(cells)
