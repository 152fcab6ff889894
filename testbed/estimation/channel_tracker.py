"""The paper's filter and beam designs on plain arrays."""

import numpy as np
from numpy.typing import ArrayLike

from calibration.fading import GaussMarkovFading
from drivers.array.weights import WeightLimits
from drivers.frontend import Capabilities
from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, adjoint
from drivers.waveform.pilots import delay_line
from testbed.estimation.arguments import checked_array, checked_count
from testbed.estimation.beams.blind import blind_design
from testbed.estimation.beams.catalogue import HELD, design_named, numbered
from testbed.estimation.beams.designs import FilterOutlook
from testbed.estimation.beams.former import BeamFormer
from testbed.estimation.tracking.kalman import KalmanFilter
from testbed.estimation.tracking.model import ChannelModel
from testbed.support.plugins import BEAM_DESIGNS


class ChannelTracker:
    """Tracks h[k, l] ~ CN(0, taps[l]), h(t) = α h(t − 1) + √(1 − α²) b(t), from

        y(t) = Sᴴ (Σ_k Σ_l h[k, l](t) x_k(t − l) + η(t)),    η ~ CN(0, interference).

    `taps` is (taps, elements, elements), and `interference` (elements, elements) includes the noise. `pilot_energy`
    and `block` describe the pilots to come, for the designs that look ahead.
    """

    def __init__(
        self,
        taps: ArrayLike,
        interference: ArrayLike,
        chains: int,
        users: int = 1,
        alpha: float = 0.9999,
        beams: str = "adaptive",
        pilot_energy: float = 1.0,
        block: int = 5,
    ) -> None:
        prior = checked_array("taps", taps, ("taps", "elements", "elements"))
        elements = prior.shape[1]
        _check_covariance("taps", checked_array("taps", prior, ("taps", elements, elements)), definite=False)
        noise = checked_array("interference", interference, (elements, elements))
        _check_covariance("interference", noise, definite=True)
        chains, users, block = (
            checked_count("chains", chains),
            checked_count("users", users),
            checked_count("block", block),
        )
        require(chains <= elements, f"chains is {chains}, but there are {elements} elements. Give that many or fewer.")
        require(0 < pilot_energy < np.inf, f"pilot_energy must be above 0, not {pilot_energy}.")
        known = BEAM_DESIGNS.names()
        require(beams in known, f"beams is {beams!r}. Choose from {', '.join(known)}.")
        self._model = model = ChannelModel(prior, noise, users, GaussMarkovFading(alpha))
        blind = blind_design(beams, Capabilities(elements=elements, chains=chains), seed=0)
        self._design = numbered(blind) if blind else design_named(beams)
        self._kalman, self._held = KalmanFilter(model), beams in HELD
        self._former = BeamFormer(model, elements if beams == "full" else chains, WeightLimits())
        # The pilots to come are not known, so the designs plan for white ones.
        phases = np.random.default_rng(0).random((block + model.taps - 1, users))
        self._planned = np.sqrt(pilot_energy) * delay_line(np.exp(2j * np.pi * phases), model.taps)
        self._earlier = np.zeros((model.taps - 1, users), complex)
        self._next: ComplexArray | None = None
        self.nis = float("nan")  # of the last update; 1 when the model fits

    def next_weights(self) -> ComplexArray:
        """Return S (elements, chains) for the next block. The chains output Sᴴr."""
        if self._next is None:
            start = self._kalman.uncertainty.time + 1
            covariance = self._kalman.riccati.predict(self._kalman.uncertainty, start).matrix
            self._next = self._design(FilterOutlook(start, self._former, covariance, self._planned)).weights
        return self._next.copy()

    def update(
        self, samples: ArrayLike, pilots: ArrayLike, weights: ArrayLike, earlier: ArrayLike | None = None
    ) -> None:
        """Use samples (symbols, chains), taken through `weights` while `pilots` (symbols, users) were sent.

        The pilots before these, which the later taps still hear, are remembered from the last call, and are 0 at
        first and after a gap. `earlier` (taps − 1, users), oldest first, gives them instead.
        """
        model = self._model
        beams = checked_array("weights", weights, (model.elements, "chains"))
        seen = checked_array("samples", samples, ("symbols", beams.shape[1]))
        sent = checked_array("pilots", pilots, (len(seen), model.users))
        before = self._earlier if earlier is None else checked_array("earlier", earlier, self._earlier.shape)
        sent, projection = np.concatenate([before, sent]), model.project(beams)
        white = projection.whiten(seen)
        energy, _ = self._kalman.update(
            self._kalman.uncertainty.time + 1, delay_line(sent, model.taps), projection, white
        )
        self.nis, self._earlier = energy / max(white.size, 1), sent[len(seen) :]
        self._next = self._next if self._held else None

    def skip(self, symbols: int) -> None:
        """Let symbols pass unseen."""
        if symbols := checked_count("symbols", symbols, least=0):
            self._kalman.predict(self._kalman.uncertainty.time + symbols)
            self._earlier, self._next = 0 * self._earlier, self._next if self._held else None

    @property
    def channel(self) -> ComplexArray:
        """The estimate at the last symbol, (users, taps, elements)."""
        return self._model.channels(self._kalman.state[None])[0]

    @property
    def error_covariance(self) -> ComplexArray:
        """The covariance of each user's and tap's error, (users, taps, elements, elements)."""
        model = self._model
        own = np.einsum("krks->krs", self._kalman.uncertainty.matrix.reshape(model.users, model.rank, model.users, -1))
        bases = model.basis * (model.tap_of == np.arange(model.taps)[:, None, None])
        return bases @ own[:, None] @ adjoint(bases)


def _check_covariance(name: str, matrices: ComplexArray, definite: bool) -> None:
    scale = abs(matrices).max()
    require(
        abs(matrices - adjoint(matrices)).max() <= 1e-5 * scale, f"{name} is not Hermitian, as a covariance must be."
    )
    least = np.linalg.eigvalsh(matrices).min()
    if definite:
        require(least > 1e-14 * scale, f"{name} is not positive definite. Include the noise.")
    else:
        require(scale and least > -1e-5 * scale * matrices.shape[-1], f"{name} is zero or has a negative eigenvalue.")
