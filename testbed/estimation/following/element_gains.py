"""Each element's own gain and phase, which all paths share and a strong one teaches."""

import numpy as np

from drivers.support.numerics import BoolArray, ComplexArray, adjoint
from testbed.estimation.following.health import MISFIT_NIS
from testbed.estimation.following.user import User
from testbed.estimation.grid import Grid

_FEWEST_ELEMENTS, _MOST_ELEMENTS = 16, 256  # on fewer, fading passes for gains, and the cells hold any error anyway
_TEACHING_AGE = 50  # blocks
_FLAT_BLOCKS, _FLAT_VALUES = 128, 8192  # the latter are blocks times elements: on few, scatter is often flat by chance
_MOST_BLOCKS_PER_ESTIMATE = 32  # one estimate counts as evidence for at most this many blocks
_MOST_EXPLAINING = 4  # paths, the strongest, that may show the phases to be known
_SPREADS = np.append(0, np.logspace(-4, -0.6, 29))[:, None]  # prior variances that are tried
_GAINS_MEMORY = 2400.0  # blocks
_GAINS_INTERVAL = 96  # blocks between two solutions
_GAINS_DEVIATIONS = 3.6  # by which the elements must differ before any gain is believed
_GAINS_RIDGE = 0.003  # of the median information, added to every axis
_TEACHING_SHARE = 0.41  # of the channel's power that a path needs to teach them
_FLATNESS = 0.815  # (mean |h|)² / mean |h|² above which the channel is one wave; scatter gives 0.79
_ANGULAR_FLATNESS = 0.6  # the same over directions; unknown phases give about 0.7, and clusters 0.5
_STEADINESS = 0.55  # share of the channel that keeps its shape for 128 blocks; scatter gives under 0.5
_EXPLAINED_SHARE = 0.6  # of the channel's power; if the strongest paths hold more, the phases are known


def _flatness(rows: ComplexArray) -> float:
    return float(np.mean(np.mean(abs(rows), axis=1) ** 2 / np.mean(abs(rows) ** 2, axis=1)))


class ElementGains:
    """Ridge regression of the residuals on the paths. Alternate stretches of time go to two halves, and how far the
    halves disagree tells how much of the evidence is fading that merely looked like a gain.
    """

    def __init__(self, alive: BoolArray) -> None:
        self._alive = alive
        self.gains = self.prior = alive.astype(complex)
        self.error = 0.0  # the gains' mean variance
        self.learning = _FEWEST_ELEMENTS <= len(alive) <= _MOST_ELEMENTS
        size = len(alive) * self.learning
        self._information, self._sums = np.zeros((2, size, size), complex), np.zeros((2, size), complex)
        self._blocks = self._half = self._age = self._switched_at = 0
        self._unexplained: list[ComplexArray] = []  # the last blocks' channels, while no paths explain them

    def add(self, user: User, beams: ComplexArray, residuals: ComplexArray, specular: ComplexArray, nis: float) -> None:
        """Learn from a user whose strongest path is settled and holds much of its channel."""
        paths = user.paths
        if not (self.learning and len(paths) and nis < MISFIT_NIS):
            return
        strongest, whole = paths.powers.argmax(), paths.powers.sum() + user.diffuse.spectrum.powers.sum()
        if (
            _TEACHING_SHARE * whole < paths.powers[strongest] < 1.5 * user.power
            and paths.ages[strongest] > _TEACHING_AGE
        ):
            waves = (specular / np.where(self._alive, self.gains, 1)).astype(np.complex64)
            rows = (beams * waves[:, :, None]).reshape(-1, beams.shape[-1])
            information = adjoint(rows) @ rows
            self._information[self._half] += information
            self._sums[self._half] += adjoint(rows) @ residuals.ravel() + information @ (self.gains - self.prior)

    def solve(self, blocks: int) -> None:
        """Count the blocks, and give `gains` a new array when it is time."""
        self._blocks += blocks * self.learning
        if self._blocks < _GAINS_INTERVAL * np.clip(self._age / 500, 1, 5):
            return
        kept, self._age, self._blocks = (
            np.exp(-self._blocks / _GAINS_MEMORY),
            self._age + self._blocks,
            0,
        )
        # The stretches grow, so that ever slower fading differs between the halves.
        if self._age - self._switched_at >= min(self._switched_at / 2, _GAINS_MEMORY / 3):
            self._half, self._switched_at = 1 - self._half, self._age
        self._information *= kept
        self._sums *= kept
        if not self._information.any(axis=(1, 2)).all():
            return
        known, axes = np.linalg.eigh(self._information.sum(axis=0))
        known, seen = known.clip(1e-9 * known[-1]), adjoint(axes) @ self._sums.sum(axis=0)
        first = np.sum(axes.conj() * (self._information[0] @ axes), axis=0).real.clip(1e-6 * known, (1 - 1e-6) * known)
        apart = adjoint(axes) @ (self._sums[0] - self._information[0] @ (axes @ (seen / known)))
        # Medians, since an echo near the path spoils a few axes and true gains show on all. ln 2 makes one a mean.
        inflation = max(np.median(abs(apart) ** 2 / (first * (1 - first / known))) / np.log(2), 1)
        known, seen = known / inflation, seen / inflation
        surprises = np.median(abs(seen) ** 2 / known / (1 + _SPREADS * known), axis=1) / np.log(2)
        believed = surprises[0] > 1 + _GAINS_DEVIATIONS / np.sqrt(len(known))
        spread = _SPREADS[abs(np.log(surprises + 1e-30)).argmin(), 0] if believed else 0.0
        # An axis that an interferer hides is seen only through small errors of the model, which it would magnify.
        hidden = _GAINS_RIDGE * np.median(known)
        variances = spread / (1 + spread * (known + hidden))
        self.gains = self._alive * (self.prior + axes @ (seen * variances))
        self.error = float(np.mean(spread * (1 - known * variances)))

    def adopt_unknown_phases(self, user: User, error: float, directions: Grid, blocks: int) -> bool:
        """A channel that is equally strong on all elements is one wave. If it seems to come from all directions, the
        elements' phases are unknown, and it gives them, up to a ramp.

        Returns whether they were taken, which outdates every estimate.
        """
        # More paths than these would explain much of any channel.
        shares = np.sort(user.paths.powers)[::-1][: min(len(self.gains) // 8, _MOST_EXPLAINING)] / (user.power + 1e-300)
        explained = shares.max(initial=0) > _TEACHING_SHARE or shares.sum() > _EXPLAINED_SHARE
        if not (self.learning and user.power > error) or explained:
            self._unexplained = []
            return False
        channel = max(user.filter.channel(), key=np.linalg.norm)
        self._unexplained += [channel / np.linalg.norm(channel)] * min(blocks, _MOST_BLOCKS_PER_ESTIMATE)
        if len(self._unexplained) <= max(_FLAT_BLOCKS, _FLAT_VALUES // len(channel)):
            return False
        channels, self._unexplained = np.array(self._unexplained), []
        # Scatter is often flat by chance, but it lies in clusters, and its shape does not last.
        _, sizes, (common_shape, *_) = np.linalg.svd(channels, full_matrices=False)
        steadiness = sizes[0] ** 2 / len(channels)
        one_wave = _flatness(channels) > _FLATNESS and steadiness > _STEADINESS
        if not one_wave or _flatness(np.fft.fft(channels)) < _ANGULAR_FLATNESS:
            return False
        shape, fit = user.paths.wavefronts.best_wave(directions, common_shape)
        if fit > _TEACHING_SHARE:
            return False
        phases = np.angle(self.gains * common_shape / user.paths.wavefronts.vectors(shape))
        self.gains = self.prior = np.exp(1j * phases) * self._alive
        self._information[:] = self._sums[:] = self.error = self._age = self._switched_at = 0
        return True
