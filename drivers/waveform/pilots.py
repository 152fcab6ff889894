"""What the users send: pilot codes, scrambled or not, with or without payloads between them."""

import hashlib
import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from drivers.support.errors import InputError
from drivers.support.files import map_npy
from drivers.support.numerics import BoolArray, ComplexArray, IntArray, air_times, oscillator
from drivers.support.tables import read_table
from drivers.waveform.modulation import Constellation

_PAGE, _MOST_CHECKED = 4096, 512
_SCRAMBLING, _PAYLOAD = 1, 2


def kasami_codes(users: int) -> ComplexArray:
    """Return the last `users` codes of the small Kasami set of length 63, shaped (63, users)."""
    if users > 8:
        raise InputError(f'There are 8 Kasami codes, too few for {users} users. Set link.pilots = "zadoff-chu".')
    bits = [1] * 6  # the m-sequence of x⁶ + x⁵ + 1; scipy.signal has it too, but takes a second to import
    while len(bits) < 63:
        bits.append(bits[-6] ^ bits[-1])
    base = np.array(bits)
    decimated = base[9 * np.arange(63) % 63]
    codes = np.stack([base, *(base ^ np.roll(decimated, -shift) for shift in range(7))], axis=1)
    return (1.0 - 2.0 * codes[:, 8 - users :]).astype(complex)


def zadoff_chu_codes(users: int, length: int = 63) -> ComplexArray:
    """Return one Zadoff-Chu root for each user, shaped (length, users), the least correlated roots first."""
    usable = [root for root in range(1, length) if math.gcd(root, length) == 1]
    if users > len(usable):
        raise InputError(
            f"Length {length} has {len(usable)} Zadoff-Chu roots, too few for {users} users. "
            "Set link.pilot_length to a larger prime."
        )
    roots: list[int] = []
    for _ in range(users):
        roots.append(min(usable, key=lambda root: max((math.gcd(root - other, length) for other in roots), default=1)))
    time = np.arange(length)[:, None]
    return np.exp(-1j * np.pi * (np.array(roots) * time * (time + length % 2) % (2 * length)) / length)


def read_codes(path: Path, users: int) -> ComplexArray:
    """Read codes from a .npy or CSV file, a column or a row for each user, and scale each to a power of 1."""
    codes = np.array(map_npy(path), complex) if path.suffix.lower() == ".npy" else read_table(path).values
    codes = codes[:, None] if codes.ndim == 1 else codes
    if codes.ndim == 2 and codes.shape[1] != users and codes.shape[0] == users:
        codes = codes.T
    if codes.ndim != 2 or codes.shape[1] != users:
        raise InputError(f"{path} is shaped {codes.shape}, but there are {users} users. Give one column for each.")
    if np.isin(codes, (0, 1)).all() and (codes == 0).any():
        codes = 1 - 2 * codes
    power = np.mean(abs(codes) ** 2, axis=0)
    if not (np.isfinite(power).all() and power.all()):
        raise InputError(f"{path} has a code that is all zero or not finite. Correct it.")
    return codes / np.sqrt(power)


@lru_cache(maxsize=64)
def _random_page(key: tuple[int, ...], page: int, columns: int) -> IntArray:
    # A hash, not a NumPy generator: both ends of a link, and old recordings, need the same bytes for ever.
    digest = hashlib.shake_128(",".join(map(str, (*key, page))).encode()).digest(_PAGE * columns)
    return np.frombuffer(digest, np.uint8).reshape(_PAGE, columns)


def _random_bytes(key: tuple[int, ...], times: IntArray, columns: int) -> IntArray:
    first, last = int(times.min()) // _PAGE, int(times.max()) // _PAGE
    pages = np.concatenate([_random_page(key, page, columns) for page in range(first, last + 1)])
    return pages[times - first * _PAGE].astype(np.int64)


@dataclass(frozen=True)
class Payload:
    """Slots of `training` pilots followed by `symbols` of data from a seeded sequence."""

    constellation: Constellation
    training: int
    symbols: int
    seed: int = 0
    cyclic: bool = False  # every slot is the same, as a transmitter's cyclic buffer needs

    @property
    def slot(self) -> int:
        return self.training + self.symbols


@dataclass(eq=False)
class Pilots:
    """The symbols of one group's users, at a mean power of 1, as a function of air time."""

    codes: ComplexArray  # (length, users), repeated
    scrambling: int | None = None  # picks the group's own long sequence
    payload: Payload | None = None
    origin: int = 0  # the air time of the first symbol; a restarted node begins again

    @classmethod
    def together(cls, groups: "list[Pilots]") -> "Pilots":
        """Return the users of groups whose pilots repeat, as one group."""
        return groups[0] if len(groups) == 1 else cls(np.hstack([each.codes for each in groups]))

    @property
    def users(self) -> int:
        return self.codes.shape[1]

    @property
    def period(self) -> int | None:
        """The symbols after which everything repeats, if it ever does."""
        if self.payload is not None:
            return self.payload.slot if self.payload.cyclic else None
        return len(self.codes) if self.scrambling is None else None

    def symbols(self, start: int, count: int) -> ComplexArray:
        """Return what is sent, shaped (count, users)."""
        times = air_times(start - self.origin, count)
        if self.payload is not None and self.payload.cyclic:
            times %= self.payload.slot
        sent = self.codes[times % len(self.codes)]
        if self.scrambling is not None:
            sent = sent * np.array([1, 1j, -1, -1j])[_random_bytes((_SCRAMBLING, self.scrambling), times, 1) % 4]
        if self.payload is not None:
            key = (_PAYLOAD, self.payload.seed, self.scrambling or 0)
            indices = _random_bytes(key, times, self.users) % (1 << self.payload.constellation.bits)
            sent = np.where(self.is_pilot(start, count)[:, None], sent, self.payload.constellation.points(indices))
        return sent

    def is_pilot(self, start: int, count: int, taps: int = 1) -> BoolArray:
        """Return which received symbols hold nothing but pilots on all their taps."""
        if self.payload is None:
            return np.ones(count, bool)
        place = air_times(start - self.origin, count) % self.payload.slot
        return (place >= taps - 1) & (place < self.payload.training)

    def delayed(self, start: int, count: int, taps: int, offsets: ComplexArray | None = None) -> ComplexArray:
        """Return x_k(t − l) shaped (count, users, taps), each user turned by its offset about the middle."""
        regressors = delay_line(self.symbols(start - taps + 1, count + taps - 1), taps)
        if offsets is not None:
            turns = np.stack([oscillator(offset, count, -(count - 1) / 2) for offset in offsets], axis=1)
            regressors = regressors * turns[:, :, None]
        return regressors

    def require_separable(self, taps: int, group: str) -> None:
        """Refuse pilots among whose delayed copies one is a sum of the others."""
        unknowns = self.users * taps
        if unknowns == 1 or unknowns > _MOST_CHECKED:
            return
        count = self.period or 4 * unknowns * (self.payload.slot if self.payload else 64)
        if self.payload and self.payload.training < unknowns + taps:
            return  # too few pilots in a slot, whatever they are, which is said elsewhere
        sent = self.delayed(0, count, taps)[self.is_pilot(0, count, taps)][: 64 * unknowns].reshape(-1, unknowns)
        if (rank := np.linalg.matrix_rank(sent, rtol=1e-6)) < unknowns:
            raise InputError(
                f"link.pilots cannot tell the users and taps of {group} apart: {self.users} × {taps} need the rank "
                f'{unknowns}, and these codes have {rank}. Set link.pilots = "zadoff-chu" and link.pilot_length to a '
                f"prime above {2 * unknowns}."
            )


def delay_line(symbols: ComplexArray, taps: int) -> ComplexArray:
    """Turn (count + taps − 1, users) symbols into (count, users, taps) regressors."""
    if taps == 1:
        return symbols[:, :, None]
    return np.lib.stride_tricks.sliding_window_view(symbols, taps, axis=0)[:, :, ::-1]


def pilots_digest(groups: list[Pilots]) -> str:
    """Return a short name for what is sent, by which two ends can tell that they agree."""
    sent = np.concatenate([pilots.symbols(0, 1024) for pilots in groups], axis=1)
    return hashlib.sha256(np.round(np.ascontiguousarray(sent).view(float) * 997).astype("<i8").tobytes()).hexdigest()[
        :16
    ]
