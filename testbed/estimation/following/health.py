"""Whether each user is found, how large its error is, and whether the model fits."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from drivers.support.numerics import RealArray
from testbed.estimation.estimates import Estimates
from testbed.estimation.estimator import user_names
from testbed.estimation.following.predicted_error import UNKNOWN, PredictedError, upper_limit

MISFIT_NIS = 2.0  # above which the model is known not to fit
_LOST_SNR = 0.5  # power over error, under which an estimate holds less than a third of the channel
_NIS_MEMORY = 32  # blocks
_MOST_TURN = 1.0  # radians rms in a block, beyond which a Doppler shift may be taken for its alias
_WORTH_TELLING = 0.02  # of the run
_CAUSES = {
    "speed": "the channel turned too far within a block. Shorten tracker.block, or leave it out",
    "surprise": "the samples were far from its predictions. The channel may change faster than the blocks come, or "
    "the transmitter's phase or level may jump",
}
_PHASES_UNKNOWN = (
    "The elements' phases seem to be unknown, so the follower took them from the channel. Its estimates hold, but its "
    "bearings mean nothing. Run `testbed calibrate array`."
)


class Health:
    def __init__(self, name: str, users: int, found_snr: float) -> None:
        self._names = user_names(name, users)
        self._found_snr, self.found, self._ever_found = found_snr, [False] * users, [False] * users
        self._was_clear, self._restarted = [False] * users, False
        self._rivals: dict[int, RealArray | None] = {}
        self.nis, self._turn, self._symbols, self._misfits = 1.0, 0.0, 0, Counter[str]()
        self._blocks = self._misfit_blocks = 0  # a few are the start, when the powers are still unknown
        self.phases_unknown, self._powers, self._errors = False, [0.0] * users, [UNKNOWN] * users

    @property
    def errors(self) -> RealArray:
        """Each user's predicted ‖h − ĥ‖²."""
        return np.array([each.likely for each in self._errors])

    @property
    def misfit_share(self) -> float:
        return self._misfits.total() / max(self._symbols, 1)

    @property
    def misfit(self) -> bool:
        """Whether the model has failed for long enough to say so."""
        return self.misfit_share > _WORTH_TELLING and self._misfit_blocks > _NIS_MEMORY / 2

    def restart(self) -> None:
        self.found, self._restarted = [False] * len(self.found), True

    def note_fit(self, nis: float, blocks: int, symbols: int, turn: float) -> None:
        """`turn` is the channel's in one block, in radians rms."""
        self.nis *= (max(nis, 0.1) / self.nis) ** min(blocks / _NIS_MEMORY, 1)
        self._turn, self._symbols, self._blocks = turn, self._symbols + symbols, self._blocks + blocks
        if turn > _MOST_TURN or self.nis > MISFIT_NIS:
            self._misfits["speed" if turn > _MOST_TURN else "surprise"] += symbols
            self._misfit_blocks += blocks

    def judge(self, index: int, power: float, error: PredictedError, look_noise: float) -> None:
        """Note the power of a user's estimate and its predicted error, and decide whether the user is found."""
        clear = bool(power > (_LOST_SNR if self.found[index] else self._found_snr) * (error.likely + look_noise))
        # An estimate overshoots as its user vanishes, so one that was lost must stand clear twice in a row.
        found = clear and (self._was_clear[index] or not self._ever_found[index])
        self._was_clear[index], self._powers[index] = clear, power
        # The filter cannot see that it follows an alias, whose estimate is wrong by as much as the channel.
        self._errors[index] = error.plus(power * min(max(self._turn / _MOST_TURN - 1, 0), 1))
        self.found[index] = found
        self._ever_found[index] |= found

    def added_to(self, estimates: Estimates, ratios: RealArray, noise: float) -> Estimates:
        """Return the estimates with each user's state, and with an upper limit of the error.

        `ratios` are the interference's eigenvalues over the floor, and `noise` is that of one look on all rows.
        """
        limits = [
            upper_limit(error, power, ratios, noise, estimates.channels.shape[3])
            for error, power in zip(self._errors, self._powers, strict=True)
        ]
        restarted, self._restarted = self._restarted, False
        states: dict[str, Any] = {"users_found": list(self.found), "restarted": restarted}
        return replace(estimates, user_errors=self.errors, high_error=float(np.mean(limits)), **states)

    def fields(self, states: int, paths: int, block: int) -> dict[str, Any]:
        """Return a follower's part of the summary."""
        sizes = {"cached_share": 0.0, "states": states, "fading": {"model": "follow"}, "paths": paths}
        return sizes | {"misfit_share": self.misfit_share, "last_block": block}

    def note_rivals(self, index: int, azimuths_deg: RealArray | None) -> None:
        """Note two directions that fit a user's estimate about equally well, or that there are none now."""
        self._rivals[index] = azimuths_deg

    def warnings(self, ended: bool) -> list[str]:
        warnings = [_PHASES_UNKNOWN] * self.phases_unknown
        warnings += [
            f"The bearing of {self._names[user]} is ambiguous: {pair[0]:.1f}° and {pair[1]:.1f}° fit about as well."
            for user, pair in self._rivals.items()
            if ended and pair is not None
        ]
        if self.misfit and (ended or self._blocks > 160):
            cause = _CAUSES[self._misfits.most_common(1)[0][0]]
            warnings.append(f"The follower's model did not fit for {self.misfit_share:.0%} of the run: {cause}.")
        return warnings
