"""A user's paths as a channel at any array. Each row is carried on by its Doppler shifts, and fades into the next."""

import numpy as np
from scipy.sparse import csr_array

from drivers.array.geometry import Geometry, unit_vectors
from drivers.support.errors import require
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, RealArray, runs_of
from drivers.waveform.pulse import raised_cosine
from drivers.world.fading import Knots, Knotted
from drivers.world.rays import Rays

_SHADOW_DB, _SHADOW_EDGE_S, _SAME_DIRECTION_DEG = 25.0, 0.05, 1.0
_TURN_BETWEEN_KNOTS = 0.06  # radians; a straight line then errs by −67 dB


class Walker:
    def __init__(
        self,
        rays: Rays,
        geometry: Geometry,
        taps: int,
        symbol_rate_hz: float,
        rolloff: float,
        shadow_s: list[float] | None = None,
        subcarriers_hz: RealArray | None = None,
    ) -> None:
        """With `subcarriers_hz` it gives a `response`, with the paths' true delays, in place of a `channel`."""
        self._subcarriers_hz, self._delays = subcarriers_hz, dict[int, tuple[csr_array, ComplexArray]]()
        self.rays, self._geometry, self._shadow_s = rays, geometry, shadow_s
        self._centre = geometry.wavelengths.mean(axis=0)
        self._places = geometry.wavelengths - self._centre
        self._squares = np.sum(self._places**2, axis=1, keepdims=True)
        first = rays.gain.any(axis=1).argmax()
        origin_s = 0 if rays.clustered else rays.delay_s[first, abs(rays.gain[first]).argmax()]
        self._late, self._taps, self._rolloff = (rays.delay_s - origin_s) * symbol_rate_hz, taps, rolloff
        self._rows: dict[int, tuple[ComplexArray, BoolArray]] = {}

    @property
    def duration_s(self) -> float:
        return float(self.rays.time_s[-1]) or np.inf

    def _row(self, row: int) -> tuple[ComplexArray, BoolArray]:
        """Return each path's part of the channel (paths, taps × elements) or its wave, and which are shadowed."""
        if row not in self._rows:
            rays = self.rays
            angles = rays.azimuth_deg[row], rays.elevation_deg[row]
            gains = rays.gain[row] * np.exp(-2j * np.pi * rays.carrier_hz * rays.delay_s[row])
            ranges = rays.delay_s[row] * rays.carrier_hz
            waves = self._spheres(unit_vectors(*angles), ranges) if rays.spherical else self._geometry.steering(*angles)
            parts = np.ascontiguousarray((gains * waves).T)
            if self._subcarriers_hz is None:
                pulses = raised_cosine(np.arange(self._taps) - self._late[row, :, None], self._rolloff)
                parts = pulses[..., None] * parts[:, None]
            # By azimuth, since whoever blocks the direct path blocks its echo from the ground too.
            apart = (angles[0] - angles[0][abs(gains).argmax()] + 180) % 360 - 180
            self._rows = {each: kept for each, kept in self._rows.items() if abs(each - row) < 3}
            self._rows[row] = parts.reshape(len(gains), -1), abs(apart) <= _SAME_DIRECTION_DEG
        return self._rows[row]

    def _spheres(self, toward: RealArray, ranges: RealArray) -> ComplexArray:
        """Return the waves of points, (elements, paths). Ranges are in wavelengths from the array's centre."""
        distances = np.sqrt(ranges**2 - 2 * ranges * (self._places @ toward.T) + self._squares)
        waves = ranges / distances * np.exp(-2j * np.pi * (distances - ranges - toward @ self._centre))
        return waves * self._geometry.factors(toward)

    def _between(self, time_s: RealArray) -> tuple[IntArray, RealArray]:
        """Return the row before each time, and the share of the next row."""
        rows = self.rays.time_s
        place = np.interp(time_s, rows, np.arange(len(rows)))
        before = np.minimum(place.astype(int), max(len(rows) - 2, 0))
        return before, place - before

    def _shade(self, time_s: RealArray) -> RealArray:
        if self._shadow_s is None:
            return np.ones(len(time_s))
        depth = np.clip(np.minimum(time_s - self._shadow_s[0], self._shadow_s[1] - time_s) / _SHADOW_EDGE_S, 0, 1)
        return 10 ** (-_SHADOW_DB * depth / 20)

    def channel(self, time_s: RealArray, shaded: bool = True) -> ComplexArray:
        """Return (times, taps × elements), for rising times."""
        rays, (before, share) = self.rays, self._between(time_s)
        shade = self._shade(time_s)[:, None] if shaded else np.ones((len(time_s), 1))
        channel = np.zeros((len(time_s), self._taps * self._geometry.elements), complex)
        for own, first in runs_of(before):
            for row, weight in ((first, 1 - share[own]), (first + 1, share[own]))[: len(rays.time_s)]:
                parts, shadowed = self._row(row)
                turns = np.exp(2j * np.pi * np.outer(time_s[own] - rays.time_s[row], rays.doppler_hz[row]))
                channel[own] += (turns * weight[:, None] * np.where(shadowed, shade[own], 1)) @ parts
        return channel

    def response(self, time_s: float, shaded: bool = True) -> ComplexArray:
        """Return (subcarriers, elements). A cluster's rays share a delay, and are added up first."""
        assert self._subcarriers_hz is not None
        rays, ((first,), (share,)) = self.rays, self._between(np.array([time_s]))
        shade, parts = self._shade(np.array([time_s]))[0] if shaded else 1.0, []
        for row, weight in ((first, 1 - share), (first + 1, share))[: len(rays.time_s)]:
            if row not in self._delays:
                delays, own = np.unique(rays.delay_s[row], return_inverse=True)
                self._delays = {each: kept for each, kept in self._delays.items() if abs(each - row) < 3}
                members = csr_array(own == np.arange(len(delays))[:, None], dtype=complex)
                self._delays[row] = members, np.exp(-2j * np.pi * np.outer(self._subcarriers_hz, delays))
            (waves, shadowed), (members, signatures) = self._row(row), self._delays[row]
            turns = np.exp(2j * np.pi * (time_s - rays.time_s[row]) * rays.doppler_hz[row])
            parts.append(signatures @ (members @ ((turns * weight * np.where(shadowed, shade, 1))[:, None] * waves)))
        return sum(parts[1:], parts[0])

    def mean_power(self, times_s: RealArray) -> float:
        """Return ‖h‖² without any shadow, summed over the taps or as a mean over the subcarriers."""
        if self._subcarriers_hz is None:
            return float(np.sum(abs(self.channel(times_s, shaded=False)) ** 2) / len(times_s))
        some = (np.sum(abs(self.response(each, shaded=False)) ** 2) for each in times_s[::10])
        return float(np.mean(list(some)) / len(self._subcarriers_hz))

    def rows_at(self, time_s: float) -> ComplexArray:
        """Return rows (count, elements) whose outer products add up to the channel's covariance at a time."""
        if self._subcarriers_hz is None:
            return self.channel(np.array([time_s])).reshape(self._taps, -1)
        return np.linalg.qr(self.response(time_s), mode="r") / np.sqrt(len(self._subcarriers_hz))

    def strongest(self, time_s: RealArray) -> RealArray:
        """Return the strongest path's direction as unit vectors (times, 3), or NaN where there is none."""
        rays, (before, share) = self.rays, self._between(time_s)
        if rays.clustered and abs(rays.gain).max() ** 2 < np.sum(abs(rays.gain) ** 2) / 2:
            return np.full((len(time_s), 3), np.nan)
        rows = np.append(before, np.minimum(before + 1, len(rays.time_s) - 1))
        sizes, azimuths, each = abs(rays.gain[rows]), rays.azimuth_deg[rows], np.arange(len(rows))
        if self._shadow_s:
            apart = (azimuths - azimuths[each, sizes.argmax(axis=1), None] + 180) % 360 - 180
            sizes = sizes * np.where(abs(apart) <= _SAME_DIRECTION_DEG, np.tile(self._shade(time_s), 2)[:, None], 1)
        best = sizes.argmax(axis=1)
        toward = unit_vectors(azimuths[each, best], rays.elevation_deg[rows, best])
        ends = np.where(sizes[each, best, None] > 0, toward, np.nan).reshape(2, -1, 3)
        same_path = np.sum(ends[0] * ends[1], axis=1) > np.cos(np.radians(3))
        share = np.where(same_path, share, np.round(share))[:, None]
        return (1 - share) * ends[0] + share * ends[1]


class Walk(Knotted):
    """A group's walkers as a fading process, each at a mean ‖h‖² of 1 over the first `run_s`, before any shadow."""

    def __init__(self, walkers: list[Walker], symbol_rate_hz: float, run_s: float) -> None:
        self._walkers, self._rate_hz = walkers, symbol_rate_hz
        duration_s = min(walker.duration_s for walker in walkers)
        self.length = int(duration_s * symbol_rate_hz) if duration_s < np.inf else None
        # Unevenly, so that no beat between two paths is always met at the same phase.
        shares = (np.arange(1000) + np.random.default_rng(0).random(1000)) / 1000
        sampled_s = shares * min(run_s, duration_s, 1e6)
        powers = np.array([each.mean_power(sampled_s) for each in walkers])
        require(powers.all(), "no path reaches the array during the run.")
        self._scales = 1 / np.sqrt(powers)[:, None]
        fastest_hz = max(abs(walker.rays.doppler_hz).max() for walker in walkers)
        turn = max(2 * np.pi * fastest_hz / symbol_rate_hz, 1e-9)
        self._spacing = int(np.clip(_TURN_BETWEEN_KNOTS / turn, 1, 64))

    def knots(self, start: int, count: int) -> Knots:
        spacing = self._spacing
        times = np.arange(start // spacing, (start + count - 1) // spacing + 2, dtype=np.int64) * spacing
        channels = np.stack([walker.channel(times / self._rate_hz) for walker in self._walkers], axis=1)
        return Knots(int(times[0]), spacing, channels * self._scales)

    def responses(self, symbol: int) -> ComplexArray:
        """Return (users, subcarriers, elements)."""
        return np.array([each.response(symbol / self._rate_hz) for each in self._walkers]) * self._scales[..., None]

    def spread(self, symbol: int) -> ComplexArray:
        """Return F, with F Fᴴ the covariance that the users cause by sending data at a time."""
        pairs = zip(self._walkers, self._scales, strict=True)
        return np.vstack([scale * each.rows_at(symbol / self._rate_hz) for each, scale in pairs]).T

    def strongest(self, symbols: IntArray) -> RealArray:
        """Return each user's strongest direction, (symbols, users, 3)."""
        return np.stack([walker.strongest(symbols / self._rate_hz) for walker in self._walkers], axis=1)
