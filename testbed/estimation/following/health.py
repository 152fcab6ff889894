"""Whether each user is found, how large its error is, and whether the model fits."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from drivers.support.numerics import RealArray
from testbed.estimation.estimates import Estimates
from testbed.estimation.estimator import user_names
from testbed.estimation.following.predicted_error import UNKNOWN, PredictedError, may_exceed, upper_limit

MISFIT_NIS = 2.0  # above which the model is known not to fit
_NIS_MEMORY = 32  # blocks
_MOST_TURN = 1.0  # radians rms in a block, beyond which a Doppler shift may be taken for its alias
_WORTH_TELLING = 0.02  # of the run
_LASTING_DOUBT = 1 / 3  # of the run; most walkers pass an interferer at some time
_CAUSES = {
    "speed": "the channel turned too far within a block. Shorten tracker.block, or leave it out",
    "surprise": "the samples were far from its predictions. The channel may change faster than the blocks come, or "
    "the transmitter's phase or level may jump",
}
_HIDDEN = "An interferer may hide a part of the channel of {}, which comes from nearly the same direction."
_REPEATS = (
    "Something besides the pilots repeats from block to block, and may be taken for a part of the channel. It can be "
    "a tone, another transmitter's pilot, or an echo that comes later than group.taps allows."
)
_PHASES_UNKNOWN = (
    "The elements' phases seem to be unknown, so the follower took them from the channel. Its estimates hold, but its "
    "bearings mean nothing. Run `testbed calibrate array`."
)


class Health:
    def __init__(self, name: str, users: int, symbol_rate_hz: float | None, found_snr: float) -> None:
        self._names = user_names(name, users)
        self._rate_hz, self._found_snr = symbol_rate_hz, found_snr
        self.found, self._found_at, self._losses = [False] * users, dict[int, int](), Counter[int]()
        self._changes: list[str] = []
        self._was_clear, self._afresh = [False] * users, set[int]()
        self._rivals: dict[int, RealArray | None] = {}
        self.nis, self._turn, self._symbols, self._misfits = 1.0, 0.0, 0, Counter[str]()
        self._limits, self._doubts = [np.inf] * users, Counter[str]()  # the symbols for which each doubt held
        self._blocks = self._misfit_blocks = 0  # a few are the start, when the powers are still unknown
        self.phases_unknown, self._powers, self._errors = False, [0.0] * users, [UNKNOWN] * users

    @property
    def errors(self) -> RealArray:
        """Each user's predicted ‖h − ĥ‖²."""
        return np.array([each.likely for each in self._errors])

    @property
    def acquired_at(self) -> int | None:
        """The symbol by which every user had been found."""
        return max(self._found_at.values()) if len(self._found_at) == len(self.found) else None

    @property
    def times_lost(self) -> int:
        return self._losses.total()

    @property
    def misfit_share(self) -> float:
        return self._misfits.total() / max(self._symbols, 1)

    @property
    def misfit(self) -> bool:
        """Whether the model has failed for long enough to say so."""
        return self.misfit_share > _WORTH_TELLING and self._misfit_blocks > _NIS_MEMORY / 2

    def restart(self) -> None:
        """Users that are sought afresh were not lost."""
        self.found, self._afresh = [False] * len(self.found), set(range(len(self.found)))

    def note_fit(self, nis: float, blocks: int, symbols: int, turn: float) -> None:
        """`turn` is the channel's in one block, in radians rms."""
        self.nis *= (max(nis, 0.1) / self.nis) ** min(blocks / _NIS_MEMORY, 1)
        self._turn, self._symbols, self._blocks = turn, self._symbols + symbols, self._blocks + blocks
        if turn > _MOST_TURN or self.nis > MISFIT_NIS:
            self._misfits["speed" if turn > _MOST_TURN else "surprise"] += symbols
            self._misfit_blocks += blocks

    def judge(self, index: int, power: float, error: PredictedError, look_noise: float, symbol: int) -> None:
        """Note the power of a user's estimate and its predicted error, and decide whether the user is found."""
        clear = bool(power > (1 if self.found[index] else self._found_snr) * (error.likely + look_noise))
        # An estimate overshoots as its user vanishes, so one that was lost must stand clear twice in a row.
        found = clear and (self._was_clear[index] or index not in self._found_at)
        self._was_clear[index], self._powers[index] = clear, power
        # The filter cannot see that it follows an alias, whose estimate is wrong by as much as the channel.
        self._errors[index] = error.plus(power * min(max(self._turn / _MOST_TURN - 1, 0), 1))
        if found != self.found[index] and index in self._found_at and index not in self._afresh:
            self._losses[index] += not found
            if self._losses[index] == 1:
                when = f"symbol {symbol}" + (f" ({symbol / self._rate_hz:.3f} s)" if self._rate_hz else "")
                self._changes.append(f"At {when}, {self._names[index]} was {'found again' if found else 'lost'}.")
        if found:
            self._found_at.setdefault(index, symbol)
            self._afresh.discard(index)
        self.found[index] = found

    def added_to(self, estimates: Estimates, ratios: RealArray, noise: float) -> Estimates:
        """Return the estimates with each user's state, and with an upper limit of the error.

        `ratios` are the interference's eigenvalues over the floor, and `noise` is that of one look on all rows.
        """
        self._limits = [
            upper_limit(error, power, ratios, noise, estimates.channels.shape[3])
            for error, power in zip(self._errors, self._powers, strict=True)
        ]
        high = float(np.mean(self._limits))
        return replace(estimates, users_found=list(self.found), user_errors=self.errors, high_error=high)

    def note_interference(self, loudest: float, overlaps: RealArray, repeats: bool, symbols: int) -> None:
        """Note what casts doubt on the last upper limits. `loudest` is the noise of one look at an interferer."""
        for user, name in enumerate(self._names):
            if self.found[user] and may_exceed(self._limits[user], self._powers[user], overlaps[user], loudest):
                self._doubts[_HIDDEN.format(name)] += symbols
        self._doubts[_REPEATS] += symbols * bool(repeats and loudest > min(self._limits))

    def fields(self, states: int, paths: int, block: int) -> dict[str, Any]:
        """Return a follower's part of the summary."""
        sizes = {"cached_share": 0.0, "states": states, "fading": {"model": "follow"}, "paths": paths}
        events = {"acquired_at": self.acquired_at, "times_lost": self.times_lost, "misfit_share": self.misfit_share}
        return sizes | events | {"last_block": block}

    def note_rivals(self, index: int, azimuths_deg: RealArray | None) -> None:
        """Note two directions that fit a user's estimate about equally well, or that there are none now."""
        self._rivals[index] = azimuths_deg

    def warnings(self, ended: bool) -> list[str]:
        warnings = [_PHASES_UNKNOWN] * self.phases_unknown + self._changes
        warnings += [
            f"In all, {self._names[user]} was lost {count} times." for user, count in self._losses.items() if count > 1
        ]
        warnings += [
            f"The bearing of {self._names[user]} is ambiguous: {pair[0]:.1f}° and {pair[1]:.1f}° fit about as well."
            for user, pair in self._rivals.items()
            if ended and pair is not None
        ]
        settled = ended or self._blocks > 160
        if self.misfit and settled:
            cause = _CAUSES[self._misfits.most_common(1)[0][0]]
            warnings.append(f"The follower's model did not fit for {self.misfit_share:.0%} of the run: {cause}.")
        warnings += [
            f"{doubt} The error may be well above its upper limit."
            for doubt, symbols in self._doubts.items()
            if settled and symbols > _LASTING_DOUBT * self._symbols
        ]
        return warnings + [
            f"No path from {name} was found. Check that it transmits, and that link.pilots is what it sends."
            for user, name in enumerate(self._names)
            if ended and user not in self._found_at
        ]
