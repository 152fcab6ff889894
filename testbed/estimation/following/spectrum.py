"""The diffuse part's power in each direction and tap."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint
from drivers.waveform.basis import with_rows
from testbed.estimation.grid import Grid

POWER_FLOOR = 0.022  # of one look's noise; it keeps every direction worth an occasional look
_FIRST_MEMORY = 4.0  # looks; the first few set a cell's power by themselves
_POWER_MEMORY = 20.0  # looks over which a cell's power is averaged later
_FAINT_SNR = 10.0  # of one look, under which a cell's estimate tells its power better than the samples do
_FAINT_MEMORY = 130.0  # steps over which that is averaged
_BLUR_STEPS = 660.0  # for power to spread to the neighbouring cells, since clusters move


@dataclass(frozen=True, eq=False)
class Conditions:
    """What all users of a group share at one time."""

    step: float  # symbols from one block with pilots to the next
    look_noise: float  # of one look, without interference
    cell_noise: RealArray  # the same in each cell's direction, with it
    pilot_share: float = 1.0  # of the blocks; the others hold data
    interferers: tuple[ComplexArray, ...] = ()  # the strongest ones' vectors, without the elements' gains


class PowerSpectrum:
    def __init__(self, grid: Grid, taps: int) -> None:
        self._age = 0.0
        self.powers, self._looks, self._evidence = np.zeros((3, taps, len(grid)))
        lattice = np.arange(len(grid)).reshape(grid.shape)
        self._neighbours = np.array(
            [np.roll(lattice, shift, axis).ravel() for shift in (-1, 1) for axis in range(lattice.ndim)]
        )

    def change_rows(self, places: IntArray, powers: RealArray) -> None:
        self.powers = with_rows(self.powers, places, powers[places < 0, None])
        self._looks, self._evidence = with_rows(self._looks, places), with_rows(self._evidence, places)

    def raise_to(self, powers: RealArray | float) -> None:
        self.powers = np.maximum(self.powers, powers)

    def start_over(self, least: float, noise: float) -> None:
        """Raise the powers. The more that changes what a look would hear, the less is remembered of earlier ones."""
        kept = np.minimum((self.powers + noise) / (least + noise), 1) ** 2
        self._looks = np.minimum(self._looks, 3 * _POWER_MEMORY) * kept
        self._age = self._evidence[:] = 0.0
        self.raise_to(least)

    def lower_by(self, factors: RealArray) -> None:
        self.powers = self.powers * np.minimum(factors, 1)

    def whiteners(self, responses: ComplexArray, gains: RealArray) -> ComplexArray:
        """Return what makes noise and cells together white, (blocks, taps, chains, chains).

        `responses` is (blocks, chains, cells), and `gains` (blocks, taps).
        """
        caught = responses[:, None] * self.powers.astype(np.float32)[:, None] @ adjoint(responses)[:, None]
        own = caught * gains[..., None, None] ** 2
        loading = 1 + 1e-5 * np.einsum("btii->bt", own).real  # single precision
        return np.linalg.inv(np.linalg.cholesky(own + loading[..., None, None] * np.eye(responses.shape[1])))

    def learn(
        self,
        responses: ComplexArray,
        residuals: ComplexArray,
        shares: tuple[RealArray, RealArray],
        blocks: float,
        now: Conditions,
    ) -> None:
        """Move each power toward what the samples show of it, or for a faint cell toward what its estimate shows.

        Samples cannot be fooled by a wrong estimate, but only the estimate sees far below one look's noise.
        """
        faint = now.look_noise / now.cell_noise / (1 + self.powers / (_FAINT_SNR * now.look_noise))
        powers = (
            self._by_samples(responses, residuals, now.look_noise) ** (1 - faint)
            * self._by_estimates(*shares, blocks) ** faint
        )
        # Clusters move, so power spreads to the neighbours.
        powers += min(blocks / _BLUR_STEPS, 0.5) * (powers[:, self._neighbours].mean(axis=1) - powers)
        self.powers = np.maximum(powers, POWER_FLOOR * now.look_noise)

    def _by_samples(self, responses: ComplexArray, residuals: ComplexArray, noise: float) -> RealArray:
        """A step of Fisher scoring, with each block counted for what it told of the cell.

        Noise and cells together are white in `responses` (blocks, taps, chains, cells) and in what the paths left.
        """
        scale = (self.powers + noise) ** 2
        information = np.vecdot(responses.mT, responses.mT).real.astype(float)
        heard = abs(residuals.conj()[:, :, None] @ responses)[:, :, 0] ** 2
        looks, excess = (information**2).sum(axis=0) * scale, (heard - information).sum(axis=0) * scale
        self._looks += looks
        memory = np.minimum(_FIRST_MEMORY + self._looks / 3, _POWER_MEMORY)
        return np.maximum(self.powers + excess / (memory + looks), self.powers / 3)

    def _by_estimates(self, shown: RealArray, known: RealArray, blocks: float) -> RealArray:
        """MacKay's rule: a power is its estimate's (`shown`), over the share of it that the looks determine."""
        self._age += blocks
        rate = blocks / (blocks + min(self._age / 3, _FAINT_MEMORY))
        self._evidence += rate * (known - self._evidence)
        return self.powers * np.maximum(1 + rate * (shown - known) / (self._evidence + rate / 5), 1 / 3)
