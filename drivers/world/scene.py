"""The simulated scene: who is where, and how their channels fade. Noise has a power of 1 at each element."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint, complex_normal, covariance_factor
from drivers.waveform.pilots import Pilots
from drivers.world.fading import FadingProcess
from drivers.world.oscillator import Oscillators
from drivers.world.walk import Walk

_FAINT = 1e-4  # of the noise; an interferer's weaker parts are not worth telling


@dataclass(frozen=True)
class Drift:
    """A group's sectors turn by `degrees`, evenly over `symbols` from air time `at`."""

    geometry: Geometry
    centres_deg: list[float]  # of each tap's sector
    degrees: float
    at: int
    symbols: int

    def phases(self, time: int) -> ComplexArray | None:
        """Return the turn of each element's phase (elements, taps), or None before the drift."""
        if time < self.at:
            return None
        moved = self.degrees * min(1.0, (time - self.at + 1) / max(self.symbols, 1))
        return self.geometry.steering(np.add(self.centres_deg, moved)) / self.geometry.steering(self.centres_deg)


@dataclass(eq=False)
class Scatter:
    """One group's channels: tap l of a user is the basis columns of that tap times the user's coefficients."""

    users: int
    factors: list[ComplexArray]  # for each tap, (elements, rank)
    fading: FadingProcess | None = None  # None: the group is a Gaussian term, with no channel of its own
    pilots: Pilots | None = None  # None: it sends random data
    appears_at: int = 0
    drift: Drift | None = None
    oscillators: Oscillators | None = None  # None: they are perfect
    tap_of: IntArray = field(init=False)

    def __post_init__(self) -> None:
        self._basis = self._uncoupled = np.concatenate(self.factors, axis=1)
        self._coupling: ComplexArray | None = None
        self.tap_of = np.repeat(np.arange(self.taps), [factor.shape[1] for factor in self.factors])

    @property
    def taps(self) -> int:
        return len(self.factors)

    def couple(self, coupling: ComplexArray) -> None:
        self._coupling, self._basis = coupling, coupling @ self._uncoupled

    @property
    def bends_basis(self) -> bool:
        """Whether a drift or coupling stands between the coefficients and the elements."""
        return self.drift is not None or self._coupling is not None

    def basis(self, time: int) -> ComplexArray:
        if time < self.appears_at:
            return 0 * self._basis
        phases = self.drift.phases(time) if self.drift else None
        if phases is None:
            return self._basis
        turned = self._uncoupled * phases[:, self.tap_of]
        return turned if self._coupling is None else self._coupling @ turned

    def coupled(self, columns: ComplexArray, time: int) -> ComplexArray:
        """Return what a walker's channels (..., elements, count) become at the group's power, behind any coupling."""
        return self.gain(time) * (columns if self._coupling is None else self._coupling @ columns)

    def gain(self, time: int) -> float:
        """Return the basis's scale, for a group whose coefficients are the channel itself."""
        return float(self.factors[0][0, 0].real) * (time >= self.appears_at)

    def channels(self, basis: ComplexArray, coefficients: ComplexArray) -> ComplexArray:
        """Return (symbols, users, taps, elements) for coefficients (symbols, users, rank)."""
        flat = coefficients.reshape(-1, len(self.tap_of))
        taps = [flat[:, self.tap_of == tap] @ basis[:, self.tap_of == tap].T for tap in range(self.taps)]
        return np.stack(taps, axis=1).reshape(len(coefficients), self.users, self.taps, len(basis))


@dataclass(eq=False)
class World:
    groups: list[Scatter]
    amplitude: float  # √Es
    response: ComplexArray  # each element's gain and phase error
    random: np.random.Generator
    geometry: Geometry | None = None
    length: int | None = None
    warnings: tuple[str, ...] = ()
    ending: str = "The channel trace has ended."

    def __post_init__(self) -> None:
        self.tracked = [group for group in self.groups if group.pilots is not None]
        self._gaussian = [group for group in self.groups if group.fading is None]
        self._interference: tuple[object, ComplexArray] | None = None

    def interference_factor(self, time: int) -> ComplexArray:
        """Return F, with F Fᴴ the covariance of the Gaussian interferers at the elements."""
        state = [
            (time >= group.appears_at, group.drift and np.clip(time - group.drift.at, -1, group.drift.symbols))
            for group in self._gaussian
        ]
        if self._interference is None or self._interference[0] != state:
            parts = [self.amplitude * np.sqrt(group.users) * group.basis(time) for group in self._gaussian]
            factor = np.concatenate([np.zeros((len(self.response), 1)), *parts], axis=1)
            if factor.shape[1] > len(factor):
                factor = covariance_factor(factor @ adjoint(factor), 1e-15)
            self._interference = state, factor
        return self._interference[1]

    def interference(self, time: int) -> ComplexArray:
        """Return F, with F Fᴴ the covariance of all groups that are not tracked, as the elements deliver it."""
        parts = [self.interference_factor(time)]
        for group in (each for each in self.groups if each.fading is not None and each.pilots is None):
            if isinstance(group.fading, Walk):
                columns = group.coupled(group.fading.spread(time), time)
            else:
                columns = np.sqrt(group.users) * group.basis(time)
            parts.append(self.amplitude * columns)
        factor = np.hstack(parts)
        kept = np.sum(abs(factor) ** 2, axis=0) > _FAINT
        return self.response[:, None] * factor[:, kept | (np.arange(len(kept)) == 0)]

    def directions(self, symbols: IntArray) -> RealArray | None:
        """Return the tracked users' strongest paths (symbols, users, 3), if the world is made of paths."""
        if not any(isinstance(group.fading, Walk) for group in self.tracked):
            return None
        each = [
            group.fading.strongest(symbols)
            if isinstance(group.fading, Walk)
            else np.full((len(symbols), group.users, 3), np.nan)
            for group in self.tracked
        ]
        return np.concatenate(each, axis=1).astype(np.float32)

    def data(self, *shape: int) -> ComplexArray:
        """Draw the QPSK symbols of users who are not tracked."""
        return np.array([1, 1j, -1, -1j])[self.random.integers(4, size=shape)]

    def noise(self, *shape: int) -> ComplexArray:
        return complex_normal(self.random, *shape)


def colouring(covariances: ComplexArray) -> ComplexArray:
    """Return matrices that, multiplying white rows from the right, give them these covariances."""
    size = covariances.shape[-1]
    jitter = 1e-12 * np.trace(covariances, axis1=-2, axis2=-1).real + 1e-200  # beams may repeat or be off
    return np.linalg.cholesky(covariances + np.multiply.outer(jitter, np.eye(size))).swapaxes(-1, -2)


def fading_scatter(
    factors: list[ComplexArray], users: int, process: Callable[[tuple[int, int]], FadingProcess] | None
) -> Scatter:
    """Return a group whose taps have the covariances F Fᴴ, for these F."""
    rank = sum(factor.shape[1] for factor in factors)
    return Scatter(users, factors, process((users, rank)) if process else None)
