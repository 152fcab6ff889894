"""An extended Kalman filter on one path's gain and direction (after Va, Vikalo and Heath, GlobalSIP 2016)."""

import numpy as np

from drivers.array.aperture import Aperture
from drivers.array.geometry import Geometry
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray
from testbed.estimation.baselines.common import options_of, whitened
from testbed.estimation.grid import search_grid
from testbed.estimation.setup import TrackerSetup

_BENDING = 3e-4  # the deviation of the noise that drives the bend, whose rate stays 0
_LOST = 0.3  # share of the measured power that the paths explain, under which they are sought afresh


class AngleTracker:
    """One path for each user and tap, found by a search over some blocks of random beams.

    A path's state is its amplitude, its phase, its cosines, its wavefront's bend, and their rates. All are in
    radians rms across the array, and time in blocks. `motion` is the deviation of the noise that drives the phase's
    rate, `turning` that of the cosines' rates, and `fading` that of the relative amplitude and of the phase. The beams
    point a random part of a beamwidth beside the paths, where the gain is steepest.
    """

    defaults: dict[str, float] = {"motion": 1e-3, "turning": 1e-4, "fading": 0.02}
    grid = [
        {"turning": turning, "fading": fading, "motion": 10 * turning}
        for turning in (1e-4, 1e-2)
        for fading in (0.005, 0.05, 0.3)
    ]

    def __init__(self, setup: TrackerSetup) -> None:
        motion, turning, fading = options_of(setup, self.defaults)
        aperture = Aperture.of(setup.geometry or Geometry.line(setup.elements))
        grid = search_grid(aperture, fineness=2)
        require(grid, "ekf follows a direction, which this array cannot tell.")
        assert aperture and grid
        self._setup, self._grid, self._random = setup, grid, np.random.default_rng(setup.seed)
        self._scales, squares = aperture.offsets.std(axis=0), np.sum(aperture.offsets**2, axis=1)
        bend = (squares - squares.mean()) / max(squares.std(), 1e-3 * squares.mean())
        self._slopes = np.vstack([np.ones(setup.elements), (aperture.offsets / self._scales).T, bend])
        count = len(self._slopes) - 1
        self._motion = np.eye(3 + 2 * count) + np.diag([0] + [1] * (1 + count), 1 + count)
        self._noise = (
            np.array([fading, fading, *[turning] * (count - 1), _BENDING, motion, *[turning] * (count - 1), 0]) ** 2
        )
        self._search: list[tuple[ComplexArray, ComplexArray]] | None = []  # the looks so far, while there is one
        self._explained = 1.0
        self.channel = np.zeros((setup.users, setup.taps, setup.elements), complex)

    def _waves(self, places: np.ndarray) -> ComplexArray:
        factors = self._grid.aperture.factors(places[:, 1:-1] / self._scales)
        return np.exp(1j * places @ self._slopes) * factors / np.sqrt(self._setup.elements)

    def next_weights(self) -> ComplexArray:
        setup = self._setup
        if self._search is not None:
            return np.exp(2j * np.pi * self._random.random((setup.elements, setup.chains))) / np.sqrt(setup.elements)
        sizes, beams = abs(self._states[:, 0]), 1 if setup.subarrays else setup.chains
        strong = self._random.permutation(np.flatnonzero(sizes >= 0.2 * sizes.max()))
        places = (self._states @ self._motion.T)[np.resize(strong, beams), 1 : 1 + len(self._slopes)]
        places = np.resize(places, (setup.chains, places.shape[1]))
        return self._waves(places + self._random.uniform(-0.7, 0.7, places.shape)).T

    def update(self, samples: ComplexArray, pilots: ComplexArray, weights: ComplexArray) -> None:
        beams, values = whitened(samples, pilots, weights, self._setup.taps)
        if self._search is not None:
            self._search.append((self._grid.responses(beams), values))
            if len(self._search) < max(self._setup.elements // self._setup.chains, 6):
                return
            self._begin(*map(np.array, zip(*self._search, strict=True)))
        self._filter(beams, values)
        rows = self._states[:, :1] * self._waves(self._states[:, 1 : 1 + len(self._slopes)])
        missed, heard = (np.sum(abs(each) ** 2) for each in (values - rows @ beams.T, values))
        self._explained += 0.1 * (1 - max(missed - values.size, 0) / max(heard - values.size, 1) - self._explained)
        self.channel, self._search = rows.reshape(self.channel.shape), None if self._explained > _LOST else []

    def _begin(self, responses: ComplexArray, values: ComplexArray) -> None:
        """Start each path where the looks fit best, whatever the phase of each."""
        matches, sizes = values @ responses.conj(), np.sum(abs(responses) ** 2, axis=(0, 1)) + 1e-30
        best = (abs(matches).sum(axis=0) ** 2 / sizes).argmax(axis=1)
        own = matches[:, np.arange(len(best)), best]
        self._states, self._explained = np.zeros((len(best), len(self._motion))), 1.0
        self._states[:, 0], self._states[:, 1] = abs(own).sum(axis=0) / sizes[best], np.angle(own[-1])
        self._states[:, 2 : len(self._slopes)] = self._grid.cosines[best] * self._scales
        self._states[:, 1 + len(self._slopes)] = np.angle(np.sum(own[1:] * own[:-1].conj(), axis=0))
        first = np.where(np.arange(len(self._motion)) <= 1 + len(self._slopes), 0.1, 1e-5) + 10 * self._noise
        first[-1] = 0
        self._covariances = self._relative(first)

    def _relative(self, variances: np.ndarray) -> np.ndarray:
        scales = np.where(np.arange(len(variances)) == 0, self._states[:, :1] ** 2, 1)
        return (variances * scales)[:, :, None] * np.eye(len(variances))

    def _filter(self, beams: ComplexArray, values: ComplexArray) -> None:
        states, count = self._states @ self._motion.T, len(self._slopes)
        covariances = self._motion @ self._covariances @ self._motion.T + self._relative(self._noise)
        waves = self._waves(states[:, 1 : 1 + count])
        jacobian = np.zeros((*states.shape, len(beams)), complex)
        jacobian[:, 0] = waves @ beams.T
        jacobian[:, 1 : 1 + count] = 1j * (states[:, :1] * waves)[:, None] * self._slopes @ beams.T
        information = 2 * (jacobian.conj() @ jacobian.swapaxes(1, 2)).real
        pull = 2 * (jacobian.conj() @ (values - states[:, :1] * jacobian[:, 0])[..., None]).real
        self._covariances = np.linalg.solve(np.eye(states.shape[1]) + covariances @ information, covariances)
        self._states = states + (self._covariances @ pull)[..., 0]
