"""The diffuse part's power in each direction and tap."""

from dataclasses import dataclass

import numpy as np

from drivers.support.numerics import ComplexArray, RealArray, adjoint
from testbed.estimation.following.grid import Grid
from testbed.estimation.following.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Conditions:
    """What all users of a group share at one time."""

    step: float  # symbols from one block with pilots to the next
    look_noise: float  # of one look, without interference
    cell_noise: RealArray  # the same in each cell's direction, with it
    pilot_share: float = 1.0  # of the blocks; the others hold data
    interferers: tuple[ComplexArray, ...] = ()  # the strongest ones' vectors, without the elements' gains


class PowerSpectrum:
    def __init__(self, grid: Grid, taps: int, parameters: Parameters) -> None:
        self._parameters, self._age = parameters, 0.0
        self.powers, self._looks, self._evidence = np.zeros((3, taps, len(grid)))
        lattice = np.arange(len(grid)).reshape(grid.shape)
        self._neighbours = np.array(
            [np.roll(lattice, shift, axis).ravel() for shift in (-1, 1) for axis in range(lattice.ndim)]
        )

    def raise_to(self, powers: RealArray | float) -> None:
        self.powers = np.maximum(self.powers, powers)

    def start_over(self, least: float, noise: float) -> None:
        """Raise the powers. The more that changes what a look would hear, the less is remembered of earlier ones."""
        kept = np.minimum((self.powers + noise) / (least + noise), 1) ** 2
        self._looks = np.minimum(self._looks, 3 * self._parameters.power_memory) * kept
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
        parameters = self._parameters
        faint = now.look_noise / now.cell_noise / (1 + self.powers / (parameters.faint_snr * now.look_noise))
        powers = (
            self._by_samples(responses, residuals, now.look_noise) ** (1 - faint)
            * self._by_estimates(*shares, blocks) ** faint
        )
        # Clusters move, so power spreads to the neighbours.
        powers += min(blocks / parameters.blur_steps, 0.5) * (powers[:, self._neighbours].mean(axis=1) - powers)
        # No look corrects a cell under an interferer, so it sinks to the median.
        hidden = 1 / (1 + (powers + now.look_noise) / (parameters.hidden_snr * now.cell_noise))
        median = np.partition(powers, powers.size // 2, axis=None)[powers.size // 2]
        powers *= np.minimum(median / powers, 1) ** (hidden * min(blocks / parameters.hidden_steps, 0.5))
        self.powers = np.maximum(powers, parameters.power_floor * now.look_noise)

    def _by_samples(self, responses: ComplexArray, residuals: ComplexArray, noise: float) -> RealArray:
        """A step of Fisher scoring, with each block counted for what it told of the cell.

        Noise and cells together are white in `responses` (blocks, taps, chains, cells) and in what the paths left.
        """
        parameters, scale = self._parameters, (self.powers + noise) ** 2
        information = np.vecdot(responses.mT, responses.mT).real.astype(float)
        heard = abs(residuals.conj()[:, :, None] @ responses)[:, :, 0] ** 2
        looks, excess = (information**2).sum(axis=0) * scale, (heard - information).sum(axis=0) * scale
        self._looks += looks
        memory = np.minimum(parameters.first_memory + self._looks / 3, parameters.power_memory)
        return np.maximum(self.powers + excess / (memory + looks), self.powers / 3)

    def _by_estimates(self, shown: RealArray, known: RealArray, blocks: float) -> RealArray:
        """MacKay's rule: a power is its estimate's (`shown`), over the share of it that the looks determine."""
        self._age += blocks
        rate = blocks / (blocks + min(self._age / 3, self._parameters.faint_memory))
        self._evidence += rate * (known - self._evidence)
        return self.powers * np.maximum(1 + rate * (shown - known) / (self._evidence + rate / 5), 1 / 3)
