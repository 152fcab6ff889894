"""Receiver chains that lag, copy each other, or jump in phase, delay or gain."""

from collections import deque
from itertools import pairwise

import numpy as np

from drivers.repair.reception import Reception
from drivers.support.numerics import ComplexArray, RealArray
from drivers.waveform.subcarriers import Subcarriers

_CLEAR_LAG = 10  # so many times better must the power over delay agree with a lag than without
_SMALLEST_JUMP = 0.01  # of a sounding's power
_ABOVE_USUAL = 50  # a jump's power over the lower quartile of the changes between packets
_SAME_STATE = 0.03  # the squared relative distance within which a chain is back in a state that it had before
_MOST_STATES = 16


def copies(responses: ComplexArray) -> list[tuple[int, int]]:
    """Return the pairs of chains whose numbers are the same in all these packets (packets, subcarriers, elements)."""
    first: dict[bytes, int] = {}
    pairs = [(first.setdefault(own.tobytes(), chain), chain) for chain, own in enumerate(responses.T) if own.any()]
    return [pair for pair in pairs if pair[0] != pair[1]]


def chain_lags_s(responses: ComplexArray, subcarriers: Subcarriers) -> RealArray:
    """Return each chain's lag behind the first that is heard. A path has one delay at all elements, so only a lag moves
    a chain's whole profile of power over delay."""
    chains = np.flatnonzero(responses.any(axis=(0, 1)))
    lags_s, powers = np.zeros(responses.shape[2]), np.zeros((len(chains), len(subcarriers.delays_s)))
    for response in responses:
        own = response.T[chains]
        powers += abs(subcarriers.by_delay(own * subcarriers.turns(-subcarriers.best_delay(own[:1])))) ** 2
    profiles = np.sqrt(np.maximum(powers - 2 * np.median(powers, axis=1, keepdims=True), 0))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-300
    count = profiles.shape[1]
    matches = np.fft.irfft(np.fft.rfft(profiles) * np.fft.rfft(profiles[0]).conj(), count)
    for chain, match in zip(chains, matches, strict=True):
        step = (int(match.argmax()) + count // 2) % count - count // 2
        before, peak, after = match[np.arange(step - 1, step + 2) % count]
        fraction = (after - before) / max(4 * peak - 2 * before - 2 * after, 1e-12)
        if abs(step) > 1 and 1 - match[0] > _CLEAR_LAG * max(1 - peak - fraction * (after - before) / 4, 0.01):
            lags_s[chain] = (step + fraction) * subcarriers.step_s
    return lags_s


class Jumps:
    """A chain has jumped where a gain and a delay of its own explain a change that is far above the usual ones.

    Each chain's states are kept, as factors on its subcarriers against the strongest chain. Once the chains have come
    back to earlier states, which no walker does, every packet is put in the state that is commonest in the first ones.
    """

    def __init__(self, head: list[Reception], subcarriers: Subcarriers) -> None:
        responses = np.array([each.response[0] for each in head if each.response is not None])
        self._subcarriers, chains = subcarriers, responses.shape[2]
        self._anchor = int(np.sum(abs(responses) ** 2, axis=(0, 1)).argmax())
        self._states = [[np.ones(len(subcarriers), complex)] for _ in range(chains)]
        self._usual = deque((self._change(*pair) for pair in pairwise(responses)), maxlen=128)
        self._usual_gap = float(np.median(np.diff([each.start for each in head]))) if len(head) > 1 else 0.0
        self._now, self._last, self.recur = np.zeros(chains, int), head[0], False
        self.jumped = False
        seen = np.array([self._follow(each) for each in head])
        self._wanted = self._factors([np.bincount(each).argmax() for each in seen.T])
        self._now, self._last = np.zeros(chains, int), head[0]

    def _factors(self, states: np.ndarray | list[np.intp]) -> ComplexArray:
        return np.array([own[state] for own, state in zip(self._states, states, strict=True)]).T

    def _change(self, before: ComplexArray, after: ComplexArray) -> tuple[float, float]:
        """Return the shares of a packet's power that the chains' own gains add to a common one, and that they leave."""
        cross = before.conj() * after
        turns = self._subcarriers.turns(self._subcarriers.best_delay(cross.sum(axis=1)[None]))
        matches, powers, total = turns.conj() @ cross, np.sum(abs(before) ** 2, axis=0), np.sum(abs(after) ** 2)
        own = np.sum(abs(matches) ** 2 / (powers + 1e-300)) / total
        return own - abs(matches.sum()) ** 2 / powers.sum() / total, 1 - own

    def _own_changes(self, before: ComplexArray, after: ComplexArray) -> ComplexArray:
        """Return the gain and delay that take each chain from one packet to the next, (subcarriers, chains)."""
        cross = before.conj() * after
        turns = self._subcarriers.turns(np.array([self._subcarriers.best_delay(each[None]) for each in cross.T])).T
        gains = np.sqrt(np.sum(abs(after) ** 2, axis=0) / (np.sum(abs(before) ** 2, axis=0) + 1e-300))
        return turns * gains * np.exp(1j * np.angle(np.sum(turns.conj() * cross, axis=0)))

    def _follow(self, reception: Reception) -> np.ndarray:
        """Return each chain's state in this packet."""
        last, self._last = self._last, reception
        assert last.response is not None and reception.response is not None
        if last is reception or len(self._usual) < 8:
            return self._now
        before, after = last.response[0], reception.response[0]
        usual_gains, usual_rest = np.quantile(self._usual, 0.25, axis=0)
        self._usual.append(change := self._change(before, after))
        pause = max((reception.start - last.start) / (self._usual_gap or np.inf), 1) ** 2
        least = max(_SMALLEST_JUMP, _ABOVE_USUAL * usual_gains)
        if change[0] + max(change[1] - 2 * usual_rest, 0) < least:
            return self._now
        changes = self._own_changes(before, after)
        rest = np.sum(abs(after - before * changes) ** 2) / np.sum(abs(after) ** 2)
        is_jump = rest < 2 * usual_rest + 1e-3 and sum(change) - rest > max(_ABOVE_USUAL * usual_gains * pause, least)
        if not (is_jump or self.recur):
            return self._now
        factors = self._factors(self._now) * changes / changes[:, [self._anchor]]
        now, known = self._now.copy(), True
        for chain in np.flatnonzero(before.any(axis=0)):
            own = self._states[chain]
            distances = np.mean(abs(factors[:, chain] / own - 1) ** 2, axis=1)
            now[chain] = distances.argmin()
            if is_jump and distances.min() > _SAME_STATE and len(own) < _MOST_STATES:
                now[chain], known = len(own), False
                own.append(factors[:, chain])
        if (now != self._now).any():
            self._now, self.jumped, self.recur = now, True, self.recur or known
        return now

    def mended(self, reception: Reception) -> ComplexArray:
        states = self._follow(reception)
        assert reception.response is not None
        if not self.recur:
            return reception.response
        mending = self._wanted / self._factors(states)
        return reception.response * mending / np.median(abs(mending[0]))  # most chains have kept their gain
