"""5G NR's sounding reference signal (TS 38.211, section 6.4.1.4), on one port and without hopping."""

from functools import cached_property

import numpy as np

from drivers.support.errors import require
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.ofdm.options import OfdmTable
from drivers.waveform.ofdm.sequences import low_papr_sequence
from drivers.waveform.subcarriers import Subcarriers

_SHIFTS = {2: 8, 4: 12, 8: 6}  # cyclic shifts, by the comb
_SPACINGS_HZ = tuple(15e3 * 2**numerology for numerology in range(7))
PREFIX = 144 / 2048  # of a symbol
_WINDOW = -0.1, 0.55  # of a user's share of the delays, in which its channel is taken to lie
_RIDGE = 1e-4


class Srs:
    """What some users send in one symbol. `rate_hz` only limits the default width."""

    def __init__(self, table: OfdmTable, users: int, rate_hz: float | None) -> None:
        self.users, self.comb, self.spacing_hz = users, table.comb, table.subcarrier_spacing_hz or 30e3
        require(
            self.spacing_hz in _SPACINGS_HZ,
            f"ofdm.subcarrier_spacing_hz is {self.spacing_hz:g}, but 5G has 15e3, 30e3 and so on up to 960e3.",
        )
        fitting = 4 * int(np.clip(0.8 * (rate_hz or np.inf) / (48 * self.spacing_hz), 1, 6))
        blocks = table.resource_blocks or (table.grid_blocks or fitting) // 4 * 4 or 4
        self.grid_blocks = table.grid_blocks or table.first_block + blocks
        require(blocks % 4 == 0, f"ofdm.resource_blocks is {blocks}, but an SRS has a multiple of 4.")
        require(
            table.first_block + blocks <= self.grid_blocks,
            f"The SRS ends in block {table.first_block + blocks}, beyond ofdm.grid_blocks = {self.grid_blocks}.",
        )
        most = _SHIFTS[self.comb]
        self.comb_offsets = _each(table, "comb_offset", users, self.comb)
        groups, shifts = _each(table, "sequence_id", users, 65536) % 30, _each(table, "cyclic_shift", users, most)
        sharing = [np.flatnonzero(self.comb_offsets == each) for each in np.unique(self.comb_offsets)]
        self._sharing, share = sharing, 1.0
        for own in sharing:
            if not isinstance(table.cyclic_shift, list):
                require(
                    len(own) <= most, f"A comb of {self.comb} has {most} cyclic shifts, too few for {len(own)} users."
                )
                shifts[own] = (shifts[own] + np.arange(len(own)) * most // len(own)) % most
            for group in np.unique(groups[own]):
                places = np.sort(shifts[own][groups[own] == group])
                share = min(share, 1 / len(own), np.diff(places, append=places[0] + most).min() / most)
        require(share, "Two users have the same ofdm.comb_offset, cyclic_shift and sequence_id. Change one.")
        length = 12 * blocks // self.comb
        require(
            share * length >= 3,
            f"{length} subcarriers are too few to tell these {users} users apart. Raise ofdm.resource_blocks.",
        )
        # Each user's places in the carrier's grid, and its values there.
        self.places = 12 * table.first_block + self.comb_offsets[:, None] + self.comb * np.arange(length)
        pairs = zip(groups.tolist(), shifts, strict=True)
        self.sequences = np.array([low_papr_sequence(length, u, 0, 2 * np.pi * shift / most) for u, shift in pairs])
        self.frequencies_hz = (self.places - 6 * self.grid_blocks) * self.spacing_hz
        self.subcarriers = Subcarriers(self.frequencies_hz[0], share / (self.comb * self.spacing_hz))

    def symbol(self, rate_hz: float) -> ComplexArray:
        """Return each user's samples with the cyclic prefix, (users, samples), at a power of 1."""
        size = rate_hz / self.spacing_hz
        times_s = np.arange(-round(PREFIX * size), round(size)) / rate_hz
        pairs = zip(self.frequencies_hz, self.sequences, strict=True)
        each = [np.exp(2j * np.pi * np.outer(times_s, own)) @ values for own, values in pairs]
        return np.array(each) / np.sqrt(self.places.shape[1])

    def repeated(self, rate_hz: float, period_s: float) -> ComplexArray:
        """Return one period for a transmitter, (users, samples): the symbol, and then silence."""
        symbol = self.symbol(rate_hz)
        return np.pad(symbol, ((0, 0), (0, max(round(period_s * rate_hz) - symbol.shape[1], 0))))

    def mixed(self, responses: ComplexArray) -> ComplexArray:
        """Return what is heard on each user's subcarriers, given each one's response there."""
        sent, heard = responses * self.sequences[..., None], np.empty_like(responses)
        for own in self._sharing:
            heard[own] = sent[own].sum(axis=0)
        return heard

    def _window(self, rows_hz: RealArray, columns_hz: RealArray) -> ComplexArray:
        """Return the covariance of a channel that fills the window, whose eigenvalues are near 1 or 0."""
        apart_hz, (first, last) = rows_hz[:, None] - columns_hz, np.multiply(_WINDOW, self.subcarriers.span_s)
        shape = np.sinc((last - first) * apart_hz) * np.exp(-1j * np.pi * (first + last) * apart_hz)
        return shape * (last - first) * self.comb * self.spacing_hz

    @cached_property
    def _filters(self) -> list[tuple[ComplexArray, ComplexArray]]:
        filters = []
        for own in self._sharing:
            places, codes = self.frequencies_hz[own[0]], self.sequences[own]
            ridge = _RIDGE * np.eye(len(places))
            together = self._window(places, places) * (codes.T @ codes.conj()) + ridge
            filters.append((np.linalg.inv(together), self._window(self.frequencies_hz[0], places) + ridge))
        return filters

    def separated(self, heard: ComplexArray) -> ComplexArray:
        """Return each user's response (users, subcarriers, channels) on the first user's subcarriers.

        The Wiener estimates of the others are taken off, which leaves the noise white at the user's own delays.
        """
        if self.users == 1:
            return heard * self.sequences.conj()[..., None]
        responses = np.empty(heard.shape, complex)
        for own, (inverse, window) in zip(self._sharing, self._filters, strict=True):
            responses[own] = window @ (self.sequences[own].conj()[..., None] * (inverse @ heard[own[0]]))
        return responses


def _each(table: OfdmTable, key: str, users: int, end: int) -> np.ndarray:
    given = getattr(table, key)
    require(np.ndim(given) == 0 or len(given) == users, f"ofdm.{key} must be one value, or a list of {users}.")
    require(np.max(given) < end, f"ofdm.{key} is {given}, but here it counts from 0 to {end - 1}.")
    return np.broadcast_to(given, users).copy()
