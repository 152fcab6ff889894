"""Seeking lines in the angle-Doppler periodogram of what the paths leave unexplained."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drivers.support.numerics import ComplexArray, IntArray, RealArray
from drivers.waveform.basis import with_rows
from testbed.estimation.following.paths import NewPath, Paths
from testbed.estimation.grid import Grid
from testbed.estimation.wavefronts import phasors

_MOST_ENTRIES = 1 << 22  # of the beams that are kept
_CANDIDATES, _ATTEMPTS, _FEWEST_LOOKS, _GUARD_BINS = 24, 3, 4, 2
_SWEEPS = 7  # of all directions, which the history should have room for
_MOST_WAITS = 4  # search intervals
_RATE_PRIOR = 52.0  # the precision of a direction's change over the search, in radians rms across the aperture
_SEARCH_BLOCKS = 238  # that are searched for a new path; a walker's Doppler shift holds about so long
_SEARCH_INTERVAL = 64  # blocks between two searches
_DOPPLER_CONTRAST = 27.0  # of a line over its neighbours in Doppler, or it is part of a fading cluster


class _History(NamedTuple):
    """A row for each block. Noise and cells together are white in it."""

    times: RealArray
    beams: ComplexArray  # (blocks, taps, chains, elements)
    residuals: ComplexArray  # (blocks, taps, chains)
    matches: ComplexArray  # (blocks, taps, directions): the residuals' correlation with each direction
    information: RealArray  # the variance of each match

    def with_directions(self, responses: ComplexArray) -> "_History":
        """Add columns for some more directions, given the beams' responses to them."""
        matches, information = _matches(responses, self.residuals)
        return self._replace(
            matches=np.dstack([self.matches, matches]), information=np.dstack([self.information, information])
        )


def _matches(responses: ComplexArray, residuals: ComplexArray) -> tuple[ComplexArray, RealArray]:
    return (residuals[:, :, None] @ responses.conj())[:, :, 0], np.vecdot(responses.mT, responses.mT).real


class PathSearch:
    def __init__(self, grid: Grid, paths: Paths, birth_snr: float, pace: float) -> None:
        self._grid, self._wavefronts, self._basis, self._birth_snr = grid, paths.wavefronts, paths.basis, birth_snr
        self._pieces: list[_History] = []
        self._length = _SEARCH_BLOCKS
        self._pace, self._blocks, self._searched_at, self._misses = pace, 0, 0, 0

    def add(self, times: RealArray, beams: ComplexArray, residuals: ComplexArray) -> None:
        self._blocks += len(times)
        self._pieces.append(_History(times, beams, residuals, *_matches(self._grid.responses(beams), residuals)))
        usual, (chains, elements) = _SEARCH_BLOCKS, beams.shape[2:]
        wanted = min(max(usual, _SWEEPS * elements // chains), 2 * usual)
        self._length = min(wanted, max(_MOST_ENTRIES // beams[0].size, 8))
        while sum(len(each.times) for each in self._pieces[1:]) >= self._length:
            self._pieces.pop(0)

    def change_rows(self, places: IntArray) -> None:
        self._pieces = [
            _History(times, *(with_rows(each, places, axis=1) for each in rest)) for times, *rest in self._pieces
        ]

    def clear(self) -> None:
        self._pieces, self._misses = [], 0

    def new_paths(self, now: float, step: float, weakest: float, interferers: Sequence[ComplexArray]) -> list[NewPath]:
        """Return paths as they stand at `now`, of a power above `weakest`. Each is taken out of the history.

        Searches come more often at the start, and less often while they find nothing.
        """
        usual = _SEARCH_INTERVAL * min(1 + self._misses, _MOST_WAITS)
        if self._blocks - self._searched_at < min(usual, self._blocks / 8) / self._pace:
            return []
        found = self._search(now, step, weakest, interferers)
        self._searched_at, self._misses = self._blocks, 0 if found else self._misses + 1
        return found

    def _search(self, now: float, step: float, weakest: float, interferers: Sequence[ComplexArray]) -> list[NewPath]:
        if not self._pieces:
            return []
        columns = zip(*self._pieces, strict=True)
        history = _History(*(np.concatenate(each)[-self._length :] for each in columns))
        self._pieces, times, found = [history], history.times - now, list[NewPath]()
        if len(times) < 6:
            return found
        count = 2 * min(int(np.ptp(times) / step) + 1, 2 * len(times))
        dopplers = np.linspace(-1, 1, count, endpoint=False) * np.pi / step
        comb = phasors(-np.outer(dopplers, times))
        # Whitening cuts a notch at a strong interferer. A path in it matches none of the grid's directions beside it.
        notches = [self._wavefronts.best_wave(self._grid, each)[0] for each in interferers]
        shapes = np.vstack([np.insert(self._grid.cosines, 0, 0, axis=1), *notches])
        more = history.beams @ self._wavefronts.vectors(shapes[len(self._grid) :]).T
        for _ in range(_ATTEMPTS):
            if not (line := self._strongest_line(history.with_directions(more), times, comb, step, weakest)):
                break
            (tap, direction), row = divmod(line[0], len(shapes)), line[1]
            starts = [shapes[direction], *self._near_start(history, tap, comb[row])]
            path = self._refine(
                np.array(starts), dopplers[row], times, history.beams[:, tap], history.residuals[:, tap]
            )
            path, heard = self._with_delay(history, times, tap, path)
            if path.snr < self._birth_snr:
                break
            found.append(path)
            self._subtract(history, heard)
        return found

    def _strongest_line(
        self, history: _History, times: RealArray, comb: ComplexArray, step: float, weakest: float
    ) -> tuple[int, int] | None:
        """Return the column (tap and direction) and the row of `comb` of the best line that stands out in Doppler."""
        matches, information = (each.reshape(len(times), -1) for each in (history.matches, history.information))
        total = information.sum(axis=0, dtype=float) + 1e-100
        looks = total**2 / (np.sum(information.astype(float) ** 2, axis=0) + 1e-300)
        excess = (np.sum(abs(matches) ** 2, axis=0) / total - 1) * looks / np.sqrt(looks + 1)
        tried = np.argsort(-excess)[:_CANDIDATES]  # only directions with too much power are transformed
        sums, each = comb @ matches[:, tried], np.arange(len(tried))
        # Looks at even intervals cannot tell a Doppler shift from its aliases, and the slowest is the likeliest.
        snrs = abs(sums) ** 2 / total[tried] * (1 - 0.06 * abs(np.linspace(-1, 1, len(comb)))[:, None])
        rows, best = snrs.argmax(axis=0), snrs.max(axis=0)
        gains = sums[rows, each] / total[tried]
        rest = matches[:, tried] * comb[rows].T - information[:, tried] * gains
        bins = np.arange(-_GUARD_BINS, _GUARD_BINS + 1) * 2 * np.pi / (np.ptp(times) + step)
        beside = np.mean(abs(phasors(-np.outer(bins, times)) @ rest) ** 2, axis=0) / total[tried]
        good = (best > self._birth_snr) & (best > _DOPPLER_CONTRAST * beside)
        good &= (abs(gains) ** 2 > weakest) & (looks[tried] > _FEWEST_LOOKS)
        chosen = np.where(good, best, 0).argmax()
        return (int(tried[chosen]), int(rows[chosen])) if good.any() else None

    def _near_start(self, history: _History, tap: int, turns: ComplexArray) -> list[RealArray]:
        """On a long array a near source lights many directions, and only their sum shows its shape."""
        if self._wavefronts.most_curvature < 2 * self._wavefronts.scales[0]:
            return []
        line, total = turns @ history.matches[:, tap], history.information[:, tap].sum(axis=0) + 1e-20
        line = line / total * np.maximum(1 - 3 * total / (abs(line) ** 2 + 1e-30), 0)
        strong = np.argsort(-abs(line))[:512]
        return [self._wavefronts.best_wave(self._grid, self._grid.vectors(strong) @ line[strong])[0]]

    def _with_delay(self, history: _History, times: RealArray, tap: int, path: NewPath) -> tuple[NewPath, ComplexArray]:
        """Fit the delay of a path that was found on one tap. Returns it with its part of the residuals."""
        vectors = self._wavefronts.vectors(path.shape + np.outer(times, [0, *path.rates]))
        waves = (history.beams @ vectors[:, None, :, None])[..., 0] * np.exp(1j * path.doppler * times)[:, None, None]
        matches, information = (np.vecdot(waves, each).sum(axis=0) for each in (history.residuals, waves))
        # The line may be a pulse's sidelobe, since the cells hold more of the strong taps.
        profiles = self._basis.signatures(delays := self._basis.delays_near(tap))[0]
        matches, information = matches @ profiles.conj(), information.real @ abs(profiles) ** 2 + 1e-300
        best = np.argmax(abs(matches) ** 2 / information)
        gain, snr = matches[best] / information[best], abs(matches[best]) ** 2 / information[best]
        path = replace(path, delay=float(delays[best]), gain=complex(gain), snr=float(snr))
        return path, (waves * (gain * profiles[:, best, None])).astype(np.complex64)

    def _subtract(self, history: _History, heard: ComplexArray) -> None:
        history.residuals[:] -= heard
        history.matches[:] -= self._grid.responses((heard[:, :, None].conj() @ history.beams)[:, :, 0]).conj()

    def _refine(
        self,
        starts: RealArray,
        doppler: float,
        times: RealArray,
        beams: ComplexArray,
        residuals: ComplexArray,
    ) -> NewPath:
        """Fit the shape, the Doppler shift and the direction's rate by Gauss-Newton steps from the best start."""
        fronts, middle, data = self._wavefronts, times.mean(), residuals.ravel()
        lags = (times - middle).repeat(beams.shape[1])
        tried = (beams.reshape(-1, beams.shape[2]) @ fronts.vectors(starts).T) * np.exp(1j * doppler * lags)[:, None]
        shape = first = starts[np.argmax(abs(data.conj() @ tried) ** 2 / (np.sum(abs(tried) ** 2, axis=0) + 1e-30))]
        size, rates = len(shape), np.zeros(len(shape) - 1)
        scales = np.concatenate([fronts.scales, np.append(1, fronts.scales[1:]) / times.std()])
        prior = np.concatenate([[4.0], np.ones(size), np.full(size - 1, _RATE_PRIOR)]) / scales**2
        for steps_left in (3, 2, 1, 0):
            vectors = fronts.vectors(shape + np.outer(times - middle, [0, *rates]))
            gradients = np.vstack([np.ones(beams.shape[2], np.float32), fronts.phase_gradients(shape)])
            caught = (
                (beams * vectors[:, None]).reshape(len(data), -1) @ gradients.T * np.exp(1j * doppler * lags)[:, None]
            )
            wave, information = caught[:, 0], np.sum(abs(caught[:, 0]) ** 2) + 1e-300
            gain = np.vdot(wave, data) / information
            if steps_left:
                slopes = 1j * gain * np.column_stack([caught[:, 1:], wave * lags, caught[:, 2:] * lags[:, None]])
                slopes -= np.outer(wave, wave.conj() @ slopes / information)
                pull = prior * np.concatenate([[shape[0] - first[0]], np.zeros(size), rates])
                curvature = 2 * (slopes.conj().T @ slopes).real + np.diag(prior)
                change = np.linalg.solve(curvature, 2 * (slopes.conj().T @ data).real - pull).clip(
                    -0.6 * scales, 0.6 * scales
                )
                shape, doppler, rates = shape + change[:size], doppler + change[size], rates + change[size + 1 :]
        weights = abs(wave) ** 2 / information
        return NewPath(
            delay=0.0,
            gain=complex(gain * np.exp(-1j * doppler * middle)),
            shape=shape - middle * np.append(0, rates),
            doppler=float(doppler),
            rates=rates,
            snr=float(abs(gain) ** 2 * information),
            duration=float(np.sqrt(weights @ (lags - weights @ lags) ** 2) + 1e-9),
        )
