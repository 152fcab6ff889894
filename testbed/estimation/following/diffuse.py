"""The state, motion and measurement of what is not a path: fixed directions, called cells, that fade on each tap.

A cell's value c follows c″ + 2ζβ c′ + β² c = white noise, turned at its own Doppler shift. That makes c the sum of two
damped tones, which are its state. Errors are correlated only within groups of neighbouring cells, so the cost is linear
in the cells. Arrays are (taps, cells), or (taps, tones) with each cell's two tones side by side. Times are in symbols
from the filter's own.
"""

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray, adjoint
from drivers.waveform.basis import with_rows
from testbed.estimation.following.fading_rate import FadingRate, widening
from testbed.estimation.following.spectrum import PowerSpectrum
from testbed.estimation.grid import Grid
from testbed.estimation.wavefronts import phasors

_NEAREST_CELLS = 48  # to which a wave is given
_LEAST_UNKNOWN = 1e-6  # of a cell's power, since single precision can hold no less
_BANDWIDTHS = 1e-4, 0.077, 0.6  # radians a step: the least; the first, a walker's; and the most that can be followed
_MOST_SLOPE = 3.0  # of c′ / β over c; a slow cell that is given a fast path's slope would grow to many times its size
_DAMPING = 0.74  # of a cell's second-order fading; near 0.7 its spectrum is flattest
_SPECTRUM_MEMORY = 176.0  # steps over which a cell's Doppler shift and bandwidth are averaged,
_FADES_MEMORY = 6.0  # or so many of its coherence times, 1 / bandwidth, if that is longer
_CHANCE_FALL = 1.08  # the factor by which a power may fall in one update by chance alone
_LEAST_KEPT = 0.8  # of what is known of a cell, when its power falls
_DOPPLER_GAIN = 3.0  # of learning a cell's Doppler shift, over that of its bandwidth; a car's must be caught


def values_of(tones: ComplexArray) -> ComplexArray:
    return tones[..., ::2] + tones[..., 1::2]


class Diffuse:
    def __init__(self, grid: Grid, taps: int, group_cells: int, pace: float = 1) -> None:
        self.grid, self._pace = grid, pace
        self.spectrum = PowerSpectrum(grid, taps)
        self._poles = -_DAMPING + 1j * np.sqrt(1 - _DAMPING**2) * np.array([1, -1])  # over β
        self._readers = np.array([[1, 1], self._poles])  # from the tones to c and c′ / β, which are uncorrelated
        self._writers = np.linalg.inv(self._readers)
        self._with_value = np.tile(self._writers[:, 0].conj(), len(grid)).astype(
            np.complex64
        )  # c's covariance with each
        self._to_values, self._to_slopes = np.tile(self._readers, len(grid))
        self.tones = np.zeros((taps, 2 * len(grid)), np.complex64)
        size = max(each for each in range(1, group_cells + 1) if not len(grid) % each)
        # For each group, the tones' stationary covariance less their error's, at powers of 1.
        self.known = np.zeros((taps, len(grid) // size, 2 * size, 2 * size), np.complex64)
        self._overlaps = grid.overlaps(size).repeat(2, axis=1).repeat(2, axis=2)
        self.dopplers, self.bandwidths, self._weights = np.zeros((3, taps, len(grid)))  # radians a symbol, twice
        self._age, self._rate = 0.0, FadingRate(self.dopplers.shape)

    def begin(self, powers: RealArray, step: float) -> None:
        """`powers` has one for each tap."""
        self.spectrum.raise_to(powers[:, None])
        self.bandwidths[:] = _BANDWIDTHS[1] * self._pace / step

    def change_rows(self, places: IntArray, powers: RealArray) -> None:
        """A new row starts unknown, with these powers, and moves as the others do in each direction."""
        shares = self.spectrum.powers / (self.spectrum.powers.sum(axis=0) + 1e-300)
        self.dopplers, self.bandwidths = (
            with_rows(each, places, np.sum(shares * each, axis=0)) for each in (self.dopplers, self.bandwidths)
        )
        self.tones, self.known, self._weights = (
            with_rows(each, places) for each in (self.tones, self.known, self._weights)
        )
        self.spectrum.change_rows(places, powers)
        self._rate = FadingRate(self.dopplers.shape)

    def forget(self, power: float, noise: float) -> None:
        """Drop the estimate, and let a channel of this power come from anywhere."""
        self.spectrum.start_over(power / self.dopplers.size, noise)
        self.tones[:] = self.known[:] = 0
        self._rate = FadingRate(self.dopplers.shape)

    def turns(self, times: RealArray) -> ComplexArray:
        """Return what each tone is multiplied by until some times, (taps, times, tones)."""
        rates = (self.bandwidths[..., None] * self._poles + 1j * self.dopplers[..., None]).reshape(
            len(self.tones), 1, -1
        )
        times = times.astype(np.float32)[:, None]
        return phasors(times * rates.imag.astype(np.float32)) * np.exp(times * rates.real.astype(np.float32))

    def _by_group(self, rows: ComplexArray) -> ComplexArray:
        """Return a view of (taps, rows, tones) as (taps, groups, rows, tones)."""
        return rows.reshape(*rows.shape[:2], self.known.shape[1], -1).swapaxes(1, 2)

    def _sizes(self) -> RealArray:
        return np.sqrt(self.spectrum.powers).astype(np.float32).repeat(2, axis=1)[:, None]

    def move(self, turns: ComplexArray) -> None:
        own = turns.reshape(self.known.shape[:3])
        self.tones = self.tones * turns
        self.known *= own[..., None] * own.conj()[..., None, :]

    def observe(self, rows: ComplexArray, turns: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return H and H (P + Q̃), each (taps, blocks × chains, tones), for tones that are scaled to powers of 1.

        `rows` (taps, blocks, chains, cells) are the responses to the cells, and `turns` lead to each block.
        """
        rows, pair = rows.repeat(2, axis=3), (turns * self._sizes(), self._with_value * self._sizes() / turns.conj())
        jacobian, cross = ((rows * each[:, :, None]).reshape(len(rows), -1, turns.shape[2]) for each in pair)
        self._by_group(cross)[:] -= self._by_group(jacobian) @ self.known
        return jacobian, cross

    def correct(self, innovations: ComplexArray, gains: ComplexArray, turns: ComplexArray) -> ComplexArray:
        """Update, and move on by `turns`. Returns the tones before that move, as they stand after each block.

        `innovations` (taps, blocks, rows) are white, and `gains` (taps, rows, tones) their covariance with the tones.
        """
        tones = self.tones[:, None] + (innovations.conj() @ gains).conj() * self._sizes()
        self._predicted, self.tones = (values_of(self.tones * turns), self._known_along(turns)), tones[:, -1]
        self.known += adjoint(self._by_group(gains)) @ self._by_group(gains)
        self.move(turns)
        return tones

    def keep_errors(self, before: RealArray) -> None:
        """An error is no smaller because its cell's power has fallen from `before`, so less of the cell is known."""
        known, falls = self.known_shares(), np.maximum(before / self.spectrum.powers / _CHANCE_FALL, 1)
        kept = ((1 - (1 - known) * falls) / known).clip(_LEAST_KEPT, 1)
        own = np.sqrt(kept).astype(np.float32).repeat(2, axis=1).reshape(self.known.shape[:3])
        self.known *= own[..., None] * own[..., None, :]

    def channel(self, ahead: float = 0.0) -> ComplexArray:
        """Return (taps, elements)."""
        return self.grid.sums(values_of(self.tones * self.turns(np.array([ahead]))[:, 0] if ahead else self.tones))

    def _known_along(self, readers: ComplexArray) -> RealArray:
        """Return the known share of some sum of each cell's two tones. `readers` has their factors."""
        own = np.einsum("tgii->tgi", self.known).real.reshape(self.tones.shape)
        shared = np.einsum("tgii->tgi", self.known[..., ::2, 1::2]).reshape(self.dopplers.shape)
        both = values_of(own * abs(readers) ** 2) + 2 * (shared * readers[..., ::2] * readers[..., 1::2].conj()).real
        return both.clip(1e-9, 1)

    def known_shares(self, ahead: float = 0.0) -> RealArray:
        """Return the share of each cell's power that its estimate should hold."""
        return self._known_along(self.turns(np.array([ahead]))[:, 0] if ahead else self._to_values)

    def errors(self, ahead: float = 0.0) -> RealArray:
        return self.spectrum.powers * (1 - self.known_shares(ahead))

    def channel_errors(self, ahead: float = 0.0) -> RealArray:
        """Return each cell's part of the channel's error. Neighbours overlap, so their errors partly cancel."""
        (taps, groups, size), turns = self.known.shape[:3], self.turns(np.array([ahead]))
        turns = (turns * self._sizes()).reshape(taps, groups, size)
        known = np.vecdot(turns[:, :, None], self.known * self._overlaps) * turns
        powers = self.spectrum.powers
        return np.maximum(powers - values_of(known.real.reshape(self.tones.shape)), _LEAST_UNKNOWN * powers)

    def shares(self) -> tuple[RealArray, RealArray]:
        """Return the share of each cell's power that its estimate holds, and the share that it should."""
        return abs(values_of(self.tones)) ** 2 / self.spectrum.powers, self.known_shares()

    def add(self, channel: ComplexArray, doppler: float, noise: float) -> None:
        """Add a channel (taps, elements) that turns at a Doppler shift to the estimate, as far as the powers allow."""
        values, caught = np.zeros(self.dopplers.shape, complex), self.grid.responses(channel.conj()).conj()
        for own, match, near, powers in zip(values, caught, self._nearest(channel), self.spectrum.powers, strict=True):
            vectors, slack = self.grid.vectors(near), noise + 0.01 * abs(match).max() ** 2
            own[near] = np.linalg.solve(adjoint(vectors) @ vectors + np.diag(slack / powers[near]), match[near])
        slopes = 1j * np.clip((doppler - self.dopplers) / self.bandwidths, -_MOST_SLOPE, _MOST_SLOPE) * values
        self._change(values, slopes)

    def _change(self, values: ComplexArray, slopes: ComplexArray) -> None:
        self.tones += (np.stack([values, slopes], axis=2) @ self._writers.T).reshape(self.tones.shape)

    def give_up(self, channel: ComplexArray, doppler: float, noise: float) -> None:
        """Take a new path's wave out of the estimate, and its power out of the spectrum."""
        errors = np.minimum(self.errors(), noise) + 1e-9 * noise
        before = abs(values_of(self.tones)) ** 2 + errors
        self.add(-channel, doppler, noise)
        # There are more cells than elements, so the wave may leave values that only cancel each other.
        for tones, near, powers in zip(self.tones, self._nearest(channel), self.spectrum.powers, strict=True):
            pairs, gram = tones.reshape(-1, 2), adjoint(vectors := self.grid.vectors(near)) @ vectors
            pairs[near] = np.linalg.solve(gram + np.diag(1e-3 * (noise / powers[near] + 1)), gram @ pairs[near])
        self.spectrum.lower_by(2 * (abs(values_of(self.tones)) ** 2 + errors) / before)

    def _nearest(self, channel: ComplexArray) -> IntArray:
        return np.argsort(-abs(self.grid.responses(channel.conj())) * self.spectrum.powers**0.5)[:, :_NEAREST_CELLS]

    def learn(self, blocks: int, step: float, nis: float, alone: bool) -> None:
        """Match each cell's Doppler shift and bandwidth to its estimates of c and s = c′ / β.

        If the model is right, s is as strong as c, and Im(s c*) is 0. `alone` says that paths hold little power.
        """
        powers, steps = self.spectrum.powers, blocks * self._pace
        values, slopes = values_of(self.tones), values_of(self.tones * self._to_slopes)
        known, slope_known = self._known_along(self._to_values), self._known_along(self._to_slopes)
        shown, slope_shown = abs(values) ** 2 / powers, abs(slopes) ** 2 / powers
        self._age += steps
        rate = min(steps / min(self._age / 3 + 30, _SPECTRUM_MEMORY), 0.5)
        self._weights += rate * (known**2 - self._weights)
        weights = self._weights / self._weights.sum()

        # A slow cell shows the same fade for long, and one in a peak must not count for more than others.
        rates = np.minimum(rate, blocks * step * self.bandwidths / _FADES_MEMORY)
        rates *= 4 / (1 + 2 * (shown + slope_shown) + known + slope_known)
        shifts = (_DOPPLER_GAIN * rates * (slopes * values.conj()).imag / powers).clip(-1, 1)
        growth = rates * (slope_shown - shown * np.minimum(slope_known / known, 1))
        growth += widening(nis, rate)
        time = blocks * step
        fades, turns = time * np.exp(np.vdot(weights, np.log(self.bandwidths))), phasors(time * self.dopplers)
        if alone and self._rate.too_fast(self._predicted, (values, known), powers, turns, fades):
            centre = np.vdot(weights, self.dopplers)  # to which their Doppler shifts draw together
            shifts += 0.6 * (centre * (abs(centre) > self.bandwidths / 2) - self.dopplers) / self.bandwidths
            growth -= 1
        self.dopplers = self.dopplers + shifts * self.bandwidths
        wanted = self.bandwidths * np.exp(growth)
        wanted = wanted.clip(_BANDWIDTHS[0] / step, _BANDWIDTHS[2] * self._pace / step)
        self._set_bandwidths(wanted, shifts)

    def stop_turning(self, other_power: float) -> float:
        """Take the common turn out of the cells' slopes, and return its rate. `other_power` is the paths'."""
        values, slopes = values_of(self.tones), values_of(self.tones * self._to_slopes)
        rate = np.vdot(values, slopes * self.bandwidths).imag / (np.vdot(values, values).real + other_power + 1e-300)
        self._change(0 * values, -1j * values * np.clip(rate / self.bandwidths, -1, 1))
        return float(rate)

    def _set_bandwidths(self, wanted: RealArray, shifts: RealArray | float) -> None:
        """c′ stays as it was, less what a change of the Doppler shift, in bandwidths, now explains."""
        values, slopes = values_of(self.tones), values_of(self.tones * self._to_slopes)
        self._change(0 * values, (slopes - 1j * shifts * values) * np.minimum(self.bandwidths / wanted, 1) - slopes)
        self.bandwidths = wanted
