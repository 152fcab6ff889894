"""Births and deaths of paths and cells. What a path gains the cells lose, and the reverse, so the estimate stays."""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, RealArray, adjoint
from testbed.estimation.following.filter import Filter
from testbed.estimation.following.parameters import Parameters
from testbed.estimation.following.paths import NewPath
from testbed.estimation.following.search import PathSearch


class Initiator:
    """Its owner sets `step`, one look's `look_noise`, and each direction's `cell_noise`, which has interference."""

    def __init__(
        self, kalman: Filter, search: PathSearch | None, captures: bool, parameters: Parameters, pace: float
    ) -> None:
        self._filter, self._paths, self._diffuse, self._search = kalman, kalman.paths, kalman.diffuse, search
        self._captures, self._parameters, self._pace = captures, parameters, pace
        self._searched_at, self._reviewed_at, self.look_noise, self.step = 0, 0, 1.0, 1.0
        self.cell_noise: RealArray = np.ones(1)

    def review(self, blocks: int) -> None:
        """`blocks` counts all so far. Searches come more often at the start, and on captures, which are few."""
        self._note_cancelling(blocks - self._reviewed_at)
        self._reviewed_at = blocks
        self._dissolve(self._failed_paths())
        interval = min(self._parameters.search_interval, blocks / 8) / (4 if self._captures else 1)
        if self._search and self._parameters.most_paths and blocks - self._searched_at >= interval:
            self._searched_at = blocks
            weakest = 2 * self._paths.powers.min() if len(self._paths) >= self._parameters.most_paths else 0
            for found in self._search.new_paths(self._filter.time, self.step, weakest, self._is_a_path):
                self._initiate(found)
        self.choose_cells()

    def choose_cells(self) -> None:
        diffuse, kalman = self._diffuse, self._filter
        wanted = diffuse.spectrum.wanted(diffuse.cells, self.look_noise)
        kalman.remove(diffuse, ~wanted[diffuse.cells])
        wanted[diffuse.cells] = False
        if wanted.any():
            taps, directions = np.nonzero(wanted)
            variances = diffuse.add(taps, directions, self.step).ravel()
            kalman.insert(len(kalman.mean), 0 * variances, variances)

    def widen(self, powers_before: RealArray) -> None:
        """Where a cell's power was raised, raise its variance too, as far as the cell was unknown."""
        diffuse, kalman = self._diffuse, self._filter
        stationary, ratios = (
            diffuse.stationary().repeat(2, axis=1),
            (powers_before / diffuse.spectrum.powers)[diffuse.cells][:, None],
        )
        unknown = np.minimum(kalman.variances(diffuse) / (stationary * ratios), 1)
        own = kalman.states(diffuse, np.arange(len(kalman.mean)))
        kalman.covariance[own, own] += np.maximum(1 - ratios, 0) * unknown**1.2 * stationary

    def give_to_cells(self, tap: int, vector: ComplexArray, doppler: float) -> None:
        """Add a vector that turns at a Doppler shift to the cells' estimate, as far as their powers allow it."""
        diffuse, own = self._diffuse, self._diffuse.taps == tap
        cells, slack = diffuse.vectors[:, own], self.look_noise + 0.01 * np.vdot(vector, vector).real
        gram = adjoint(cells) @ cells + np.diag(slack / diffuse.spectrum.powers[diffuse.cells][own])
        values = np.linalg.solve(gram, adjoint(cells) @ vector)
        slopes = 1j * (doppler - diffuse.dopplers[own]) * values
        states = self._filter.states(diffuse).view(complex)
        states[own] += np.stack([values, slopes], axis=1)
        diffuse.limit_slopes(states)

    def _note_cancelling(self, blocks: int) -> None:
        """A path that has outlived the fade that it was born in keeps its amplitude, and the cells must undo it."""
        paths, diffuse, states = self._paths, self._diffuse, self._filter.states(self._paths)
        held = diffuse.channels(self._filter.states(diffuse)[None], np.zeros(1), len(diffuse.spectrum.powers))[0]
        shares = -(np.vecdot(paths.vectors(states), held[paths.taps]) / (paths.gains(states) + 1e-150)).real
        paths.cancelled += min(blocks / self._parameters.cancelling_memory, 1) * (shares.clip(-1, 2) - paths.cancelled)

    def _failed_paths(self) -> BoolArray:
        """Return the paths that are lost in their own error, or that the cells cancel."""
        paths, kalman = self._paths, self._filter
        cancelled = paths.cancelled > self._parameters.most_cancelled
        return paths.lost(kalman.states(paths), kalman.variances(paths)) | cancelled

    def _is_a_path(self, found: NewPath) -> bool:
        """It must stand clear of an interferer, and be no stronger than all that was left unexplained."""
        parameters, spectrum, power = self._parameters, self._diffuse.spectrum, abs(found.gain) ** 2
        vector = self._paths.wavefronts.vectors(found.shape)
        # Under an interferer, a small error of the model elsewhere looks like a strong path.
        shares = abs(self._diffuse.grid.responses(vector.conj())) ** 2
        raised = shares.sum() / np.sum(shares * self.look_noise / self.cell_noise)
        clear = found.snr > parameters.birth_snr * min(parameters.hidden_birth * raised, 10)
        return bool(clear and power < 4 * (self.look_noise + spectrum.powers.sum()))

    def _initiate(self, found: NewPath) -> None:
        paths, vector = self._paths, found.gain * self._paths.wavefronts.vectors(found.shape)
        if len(paths) >= self._parameters.most_paths:
            self._dissolve(np.arange(len(paths)) == paths.powers.argmin())
        self.give_to_cells(found.tap, -vector, found.doppler)
        at = self._filter.span(paths).stop
        self._filter.insert(at, *paths.add(found, self.step, self._pace))

    def _dissolve(self, gone: BoolArray) -> None:
        paths, diffuse, kalman = self._paths, self._diffuse, self._filter
        states, taps, spectrum = kalman.states(paths)[gone], paths.taps[gone], diffuse.spectrum
        kalman.remove(paths, gone)
        for vector, gain, doppler, tap in zip(
            paths.vectors(states), paths.gains(states), paths.dopplers(states), taps, strict=True
        ):
            # The cells may have been cancelling the path, so they get the power of the two together.
            held = diffuse.channels(kalman.states(diffuse)[None], np.zeros(1), len(spectrum.powers))[0, tap]
            shares, before = abs(diffuse.grid.responses(vector.conj())) ** 4, spectrum.powers.copy()
            spectrum.powers[tap] = np.maximum(
                before[tap], abs(gain + np.vdot(vector, held)) ** 2 * shares / shares.sum()
            )
            self.widen(before)
            self.choose_cells()
            self.give_to_cells(tap, gain * vector, doppler)
