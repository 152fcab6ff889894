"""Counting what happened to a run's frames, and saying it in words."""

from collections import Counter
from typing import Any

from drivers.frontend import Frame
from drivers.waveform.pilots import pilots_digest
from drivers.world.truth import Truth
from testbed.loop.session import Session
from testbed.loop.watching import Watcher
from testbed.stream.link import LinkCounts

_COUNT_WARNINGS = {
    "frames_lost": "{} frame{s} {were} lost; the tracker predicted across the loss.",
    "frames_malformed": "{} message{s} {were} malformed or held NaN, and {were} not used.",
    "frames_repeated": "{} frame{s} came twice.",
    "frames_reordered": "{} frame{s} came out of order.",
    "reconnections": "The link broke {} time{s}, as it does when a run is suspended, and was resumed.",
    "frames_without_pilot": "{} capture{s} held no pilot and {were} not used.",
    "frames_clipped": "{} frame{s} {were} clipped. Lower the gain.",
    "frames_overflowed": "The radio lost samples within {} frame{s}.",
    "gaps": "The source lost samples {} time{s}; the tracker predicted across the gap{s}.",
}

_NO_SOUNDING = {
    "srs": "no SRS was found. It may be too weak, or not what [ofdm] and the sample rate describe, or mirrored, which "
    "frontend.swap_iq mends.",
    "wifi": "no Wi-Fi packet was found. Check ofdm.bandwidth_hz, the sample rate and frontend.swap_iq.",
    "csi": "every packet was zero, or held NaN.",
}


def once_each(warnings: list[str]) -> list[str]:
    return [text if count == 1 else f"{text} ({count} times)" for text, count in Counter(warnings).items()]


class Tally(Watcher):
    def __init__(self, session: Session, warnings: list[str]) -> None:
        self._session, capabilities, pilots = session, session.capabilities, session.pilots
        self._source = "csi" if session.experiment.frontend.driver == "csi" else str(session.experiment.link.pilots)
        self.counts: Counter[str] = Counter()
        self.events: list[dict[str, Any]] = []  # what was done at the console
        self.warnings = [*capabilities.warnings, *warnings]
        self.warnings += capabilities.geometry.doubts() if capabilities.geometry else []
        if pilots and capabilities.pilots_digest not in (None, pilots_digest(pilots)):
            self.warnings.append(
                "The node sends other pilots than this experiment describes. "
                "Check link.pilots, [data] and the tracked groups' users."
            )

    def refused(self) -> None:
        self.counts["frames_malformed"] += 1

    def received(self, frame: Frame, truth: Truth | None) -> None:
        self.counts.update(
            frames_received=1,
            frames_without_pilot=int(not (frame.pilot_found or frame.by_hand or frame.probe)),
            probes=int(frame.probe is not None),
            frames_clipped=int(frame.clipped),
            frames_overflowed=int(frame.overflow),
            gaps=int(frame.missed > 0),
            symbols_missed=frame.missed,
        )
        self.warnings += frame.notes

    def totals(self, link: LinkCounts) -> dict[str, int]:
        received = self.counts["frames_received"]
        sent = max(link.sent, received)
        counts = {"frames_sent": sent, "frames_received": received, "frames_lost": sent - received}
        counts |= {
            "frames_repeated": link.repeated,
            "frames_reordered": link.reordered,
            "reconnections": link.reconnections,
        }
        counts |= {"frames_malformed": link.malformed + self.counts["frames_malformed"]}
        counts |= {
            name: self.counts[name]
            for name in (
                "frames_without_pilot",
                "frames_clipped",
                "frames_overflowed",
                "gaps",
                "symbols_missed",
                "probes",
            )
        }
        return counts

    def sentences(self, link: LinkCounts, seconds: float) -> list[str]:
        """Return the warnings about the whole run's frames."""
        session, counts, table = self._session, self.totals(link), self._session.experiment.tracker
        counts["frames_without_pilot"] *= not session.experiment.pauses
        said = [
            sentence.format(count, s="s" * (count > 1), were="were" if count > 1 else "was")
            for name, sentence in _COUNT_WARNINGS.items()
            if (count := counts[name])
        ]
        if link.cut_short and table.symbols:
            said.append(f"{link.cut_short} {session.symbols} of the {table.symbols} symbols asked for were tracked.")
        elif link.cut_short:
            said.append(f"{link.cut_short} {session.air_s:.4g} s of the {table.duration_s:g} s were tracked.")
        capabilities = session.capabilities
        rate = (capabilities.symbol_rate_hz or 0) * (capabilities.real_time and capabilities.contiguous and link.live)
        if seconds > 1 and session.symbols < 0.8 * rate * seconds:
            said.append(
                f"The tracker fell behind the radio: {session.symbols / seconds:,.0f} of {rate:,.0f} symbols a second. "
                + ("Lengthen" if session.experiment.follows else "Set tracker.cycle = true, or lengthen")
                + " tracker.block."
            )
        return said

    def why_nothing(self) -> str:
        """Return the cause, for a run that has tracked nothing."""
        session = self._session
        if self._source in _NO_SOUNDING and session.last_frame and not session.last_frame.by_hand:
            return _NO_SOUNDING[self._source]
        captures, kind, length = (
            self.counts["frames_without_pilot"],
            session.experiment.pilotless,
            session.capabilities.length,
        )
        if session.last_frame and session.last_frame.by_hand:
            return "the beams were steered by hand."
        if captures and kind:
            where = " within link.band_hz" * bool(session.experiment.link.band_hz)
            sought = "a tone" if kind == "tone" else "a signal that the channels share"
            return f"none of {captures} captures held {sought}{where}. If it is weak, lengthen tracker.block."
        if captures:
            return (
                f"the pilot was found in none of {captures} captures. It may be too weak, which a longer tracker.block "
                "helps, or not what link.pilots and [waveform] describe."
            )
        if self.counts["frames_malformed"]:
            return "every frame held NaN, or was malformed."
        if length is not None and not session.capabilities.contiguous:
            return f"the recording is too short. A capture needs {session.block} symbols in a row, and it has {length}."
        return "no frame arrived."
