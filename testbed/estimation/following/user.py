"""One user: the filter, and the births and deaths of its paths."""

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray
from testbed.estimation.following.belief import Belief
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.kernel import GAIN, Trail
from testbed.estimation.following.population import bear, drop_dead, take_from_scatter
from testbed.estimation.following.remainder import Remainder
from testbed.estimation.following.search import Search

SMALL_ARRAY = 16  # elements up to which each is tracked from the start
MOST_SCATTERED = 512  # taps × elements
_MOST_SCATTERED_BESIDE_PATHS = 200
_UNEXPLAINED = 0.05  # of the power; more than this, for long, starts the tracking of scatter
_SHATTERED = 9  # paths
_SAME_TURN = 0.02  # radians a block
_CLEAN = -9.5  # a GAIN level
_RESTLESS, _BIRTHS_MEMORY = 7, 400  # births in about so many blocks
_NOISE_DOUBT = 0.002  # the share by which the noise may be misjudged, which would pass for a remainder
_UNFOUND, _MOST_UNFOUND = 0.07, 0.005  # allowed for paths too weak to find: of the weak ones found, and of all


class User:
    def __init__(self, taps: int, elements: int, grid: Grid | None, captures: bool, stares: bool) -> None:
        self._grid, self._captures, self._shape = grid, captures, (taps, elements)
        self._stares = stares
        self._small = grid is None or elements <= SMALL_ARRAY
        self.restart()

    def restart(self) -> None:
        (taps, elements), grid = self._shape, self._grid
        self.belief = Belief(taps, grid.aperture.offsets if grid else np.zeros((elements, 0)), self._captures)
        self.search = None if self._small or not grid else Search(grid, taps, self._captures, self._stares)
        self.remainder, self.found, self.error, self._to_end = Remainder(), False, 0.0, 0.0
        self._births = self.power = 0.0
        self._blocks = self._unexplained_blocks = self._doubted_blocks = 0

    @property
    def teaches(self) -> bool:
        """Whether one clean path stands out, so that what it does not explain can be laid to the elements."""
        state = self.belief.state
        powers = state.powers[1:].sum(axis=1)
        if not (self.found and len(powers)) or self.belief.cells.any():
            return False
        return bool(powers.max() > 0.5 * powers.sum() and state.levels[1 + powers.argmax(), GAIN] < _CLEAN)

    def follow(
        self,
        times: RealArray,
        steps: RealArray,
        to_ends: RealArray,
        beams: ComplexArray,
        responses: ComplexArray | None,
        snapshots: ComplexArray,
        variances: RealArray,
    ) -> Trail:
        """See `kernel.follow`. `responses` are the grid's, to the same beams."""
        belief, measured = self.belief, np.isfinite(variances[:, 0])
        if self._small and not belief.state.scattered and measured.any():
            heard, noise = np.sum(abs(snapshots[measured]) ** 2), variances[measured].sum() * beams.shape[1]
            power = max(heard - noise, 0.1 * noise) / np.sum(abs(beams[measured]) ** 2).clip(1e-60) / belief.taps
            belief.add_scatter(1.5 * power, 0.03 if self._captures else 0.002)
        scattered = bool(belief.state.scattered)
        trail = belief.follow(steps, to_ends, beams, snapshots, variances, 0 if scattered else self.remainder.sure)
        if not scattered:
            self.remainder.add(beams, trail.pulls, trail.precisions)
        if self.search and responses is not None:
            self.search.add(times, responses, trail.pulls, trail.precisions)
        self._blocks, self._to_end = self._blocks + int(measured.sum()), to_ends[-1]
        return trail

    def review(self, now: float, blocks: int, noise: float, element_powers: RealArray) -> None:
        """After a frame: let paths be born and die, and judge the estimate. `noise` is that of one clear look."""
        belief = self.belief
        if not len(belief.state.mean):
            power = error = 0.0
        else:
            power, error = (
                float(np.sum(abs(belief.channel()) ** 2 @ element_powers)),
                belief.ahead(self._to_end).error(element_powers),
            )
            if self._captures and power > error:
                belief.fix_common_phase()
                error = belief.error(element_powers)
        size = belief.taps * belief.elements
        unexplained = 0.0 if belief.state.scattered else self._unexplained(noise, power)
        self.error, self.power = error + unexplained, power
        self._judge(power, error, blocks)
        self._births *= np.exp(-blocks / _BIRTHS_MEMORY)
        if (cells := belief.cells).any():  # they overlap too much for each to find its own speed
            belief.state.levels[1:, GAIN][cells] = belief.state.levels[1:, GAIN][cells].mean()
        if self._grid and belief.paths:
            drop_dead(belief, self._grid, power, noise, 8 if self._captures else 64)
        if self._grid and belief.state.scattered and self.found and self._blocks >= 12:
            take_from_scatter(belief, self._grid, power, error)
        elif self.search and self._grid and (path := self.search.new_path(now, first=not belief.paths)):
            self._births += 1
            bear(belief, self._grid, path, self._births > _RESTLESS)
            if np.sum(abs(path.gains) ** 2) > 3 * belief.elements * self.remainder.deviation:
                self.remainder.forget()
        if self.search and size <= _MOST_SCATTERED_BESIDE_PATHS and np.isfinite(self.remainder.deviation):
            poor = self.remainder.sure * size > max(_UNEXPLAINED * power, error / 4, 0.3 * size * noise)
            poor |= self._shattered()
            self._unexplained_blocks = max(self._unexplained_blocks + (blocks if poor else -blocks), 0)
            if self._unexplained_blocks > (60 if self._captures else 600):
                self._start_scatter(power)

    def _shattered(self) -> bool:
        """An array whose phases are unknown breaks one path into many, which all keep its Doppler shift."""
        own = ~self.belief.cells
        powers, turns = self.belief.state.powers[1:].sum(axis=1)[own], self.belief.turns[own]
        if len(powers) < _SHATTERED or powers.max() >= 0.35 * powers.sum():
            return False
        return bool(((abs(turns[:, None] - turns) < _SAME_TURN) @ powers).max() > 0.6 * powers.sum())

    def _start_scatter(self, power: float) -> None:
        belief = self.belief
        for path in np.sort(np.argsort(-belief.state.powers[1:].sum(axis=1))[2:])[::-1]:
            belief.drop_path(path)
        belief.add_scatter(power / belief.channel().size + self.remainder.estimate, 0.1 if self._captures else 0.02)
        self.search = None

    def _unexplained(self, noise: float, power: float) -> float:
        """What was measured, and where that says little, an allowance for paths too weak to be found."""
        size, remainder = self.belief.taps * self.belief.elements, self.remainder
        # Where many weak paths are found, more lie just out of reach.
        powers = self.belief.state.powers[1:].sum(axis=1)
        weak = powers[(powers < 10 * noise) & ~self.belief.cells].sum()
        allowance = min(_UNFOUND * (weak + noise / 2), _MOST_UNFOUND * power if self.found else np.inf) + 1e-60
        if not np.isfinite(remainder.deviation):
            return allowance
        deviation = size * remainder.deviation + size * _NOISE_DOUBT * noise
        measured, trust = size * remainder.estimate, 1 / (1 + (deviation / allowance) ** 2)
        return max(allowance + trust * (measured - allowance), measured - 3 * deviation, allowance / 2)

    def _judge(self, power: float, error: float, blocks: int) -> None:
        """Noise alone gives an estimate about as strong as its own error. A verdict must hold for some blocks."""
        size = self.belief.state.scattered
        chance = 2 + 10 / np.sqrt(size) if size else 4
        verdict = power > (1.0 if self.found else chance) * error
        self._doubted_blocks = (self._doubted_blocks + blocks) * (verdict != self.found)
        if self._doubted_blocks >= (4 if self._captures else 24):
            self.found, self._doubted_blocks = verdict, 0
