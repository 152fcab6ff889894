"""One user: a filter, the spectrum that it learns, and the search for its paths."""

from collections.abc import Iterator

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint
from testbed.estimation.following.acquisition import Sighting
from testbed.estimation.following.diffuse import Diffuse
from testbed.estimation.following.filter import Filter, Looks, Update
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.jumps import Jump
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import NewPath, Paths
from testbed.estimation.following.predicted_error import PredictedError, error_of_cells
from testbed.estimation.following.search import PathSearch
from testbed.estimation.following.spectrum import Conditions

_MOST_BLOCKS = 32  # in one update, over which the paths' process noise is lumped
_NIS_VALUES, _MOST_NIS = 100, 4.0  # over which the NIS is averaged, and the most that one update counts for


class User:
    def __init__(
        self, taps: int, directions: Grid | None, cells: Grid, captures: bool, parameters: Parameters, pace: float = 1
    ) -> None:
        """`pace` is how much more happens in a step than on a stream."""
        self._parameters, self.blocks, self._pace, self._length = parameters, 0, pace, _MOST_BLOCKS
        self.paths = Paths((directions or cells).aperture.offsets, taps, parameters)
        self.diffuse = Diffuse(cells, taps, parameters, pace)
        self.filter = Filter(self.paths, self.diffuse, captures, parameters)
        self._search = (
            PathSearch(directions, self.paths, parameters, pace) if directions and parameters.most_paths else None
        )
        self._captures = captures
        self.nis, self.power = 1.0, 0.0  # the latter of the estimate
        # The error after the last review: the paths' as a factor (taps, elements, columns), and each cell's variance.
        self.path_error, self.cell_errors = self.paths.error_factor(0, 0), np.zeros((taps, len(cells)))
        self.path_doubt = self.path_error  # for the beams; a new path's is far more than its part of the error
        self._gains: ComplexArray = np.ones(1)

    def start_from(self, sighting: Sighting, before: "User", now: Conditions) -> None:
        """Begin with one wave, and with cells that may hold what it leaves. `before` is the user who is replaced."""
        self.filter.begin(before.filter.time, now.step)
        self.blocks, self.power, (taps, cells) = before.blocks, sighting.amplitude**2, self.cell_errors.shape
        self.diffuse.begin(np.full(taps, self.power * sighting.unexplained / cells), now.step)
        shape, snr = np.append(0, sighting.cosines), 10 / sighting.unexplained
        wave = NewPath(sighting.tap, sighting.amplitude, shape, 0, 0 * sighting.cosines, snr, 10 * now.step)
        self.paths.add(wave, now.step, self._pace)

    def _begin(self, looks: Looks, now: Conditions) -> None:
        """Every direction starts with the mean power that was heard."""
        heard = np.sum(abs(looks.values) ** 2, axis=(0, 2))
        reach = np.sum(abs(looks.responses) ** 2, axis=(1, 2)) @ looks.gains**2
        self.filter.begin(looks.times[0] - now.step, now.step)
        powers = heard / (reach + 1e-300) + self._parameters.power_floor * now.look_noise
        self.diffuse.begin(powers, now.step * max(now.pilot_share, 1 / self._parameters.capture_pace))

    def follow(self, looks: Looks, now: Conditions) -> Iterator[tuple[slice, Update]]:
        """Take the blocks in as few updates as will do, and yield each one's blocks and result."""
        first, (count, _, chains) = 0, looks.values.shape
        if np.isnan(self.filter.time):
            if not looks.measured.any():
                return
            self._begin(looks, now)
        most = int(np.clip(self._parameters.most_rows // (2 * chains), 1, _MOST_BLOCKS))
        while first < count:
            updates = -(-(count - first) // most)  # that are still needed, and share the blocks evenly
            some = looks.part(own := slice(first, first + min(self._length, -(-(count - first) // updates))))
            try:
                update = self.filter.update(some, now)
            except Jump as jump:
                self._length = jump.block or 1  # the blocks before it come first
                if not jump.block:
                    self._recover(jump, now)
                continue
            self.nis += min(some.count * self._pace / _NIS_VALUES, 1) * (min(update.nis, _MOST_NIS) - self.nis)
            # A capture's phase cannot show a corner, so all that tells of one is a poor prediction.
            if self._captures and some.count and update.nis > self._parameters.swerve_nis:
                self.paths.expect_swerve(now.step / self._pace)
            first, self._length, self.blocks = (
                own.stop,
                min(2 * self._length, most),
                self.blocks + int(some.measured.sum()),
            )
            yield own, update

    def _recover(self, jump: Jump, now: Conditions) -> None:
        if jump.only_turned:
            return self.filter.expect_turn(now.step)
        self.filter.forget(self.power, now.look_noise)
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
        most = min(self._parameters.most_paths, max(paths.wavefronts.elements // 2, 2))
        self.dissolve(paths.lost(), now)
        if len(paths):  # the cells cancel a path that has outlived its fade
            held = paths.profiles.T @ self.diffuse.channel()
            shares = -(np.vecdot(paths.vectors(paths.states), held) / (paths.gains(paths.states) + 1e-150)).real
            self.dissolve(shares > self._parameters.most_cancelled, now)
        weakest = 2 * paths.powers.min() if len(paths) >= most > 0 else 0
        search = self._search
        for found in search.new_paths(self.filter.time, now.step, weakest, now.interferers) if search else []:
            if len(paths) >= most:
                self.dissolve(np.arange(len(paths)) == paths.powers.argmin(), now)
            paths.add(found, now.step, self._pace)
            self.diffuse.give_up(paths.wave(-1), found.doppler, now.look_noise)
            paths.merge_last(2 * found.duration)
        self.path_doubt = self.path_error if paths.states is before else self.path_error_at(ahead)

    def dissolve(self, gone: BoolArray, now: Conditions) -> None:
        if gone.any():
            for index in np.flatnonzero(gone).tolist():
                self.diffuse.add(self.paths.wave(index), self.paths.dopplers(self.paths.states)[index], now.look_noise)
            self.paths.keep(~gone)

    def path_error_at(self, ahead: float) -> ComplexArray:
        return self.paths.error_factor(ahead, self.filter.phase_variance(ahead)) * self._gains[:, None]

    def predicted_error(self, nis: float, now: Conditions) -> PredictedError:
        """Return the filter's own error, scaled by the innovations."""
        diffuse, scale = self.diffuse, self._parameters.error_scale * float(np.sqrt(nis))
        cells = error_of_cells(self.cell_errors, diffuse.known_shares(), diffuse.spectrum.powers, now.cell_noise)
        return cells.scaled(scale).plus(scale * float(np.sum(abs(self.path_error) ** 2)))

    def error_along(self, rows: ComplexArray, tap: int) -> RealArray:
        """Return the variance of each of rows @ (a tap's error)."""
        cells = abs(self.diffuse.grid.responses(rows * self._gains)) ** 2 @ self.cell_errors[tap]
        return (np.sum(abs(rows @ self.path_error[tap]) ** 2, axis=1) + cells) * max(self.nis, 1)

    def error_covariance(self, ahead: float) -> ComplexArray:
        """Return the filter's own, (taps, elements, elements), but for the doubt that faint cells exist at all."""
        grid, paths = self.diffuse.grid, self.path_error_at(ahead)
        cells = grid.vectors(np.arange(len(grid))) * self._gains[:, None]
        return paths @ adjoint(paths) + cells * self.diffuse.channel_errors(ahead)[:, None] @ adjoint(cells)
