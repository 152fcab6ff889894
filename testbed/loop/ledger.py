"""All that is kept of a run as it goes, and the result that is made of it."""

from testbed.loop.results import RESULTS_VERSION, Result, versions
from testbed.loop.scoreboard import Scoreboard
from testbed.loop.session import Session
from testbed.loop.tally import Tally, once_each
from testbed.loop.watching import Watcher
from testbed.stream.link import LinkCounts


class Ledger:
    def __init__(self, session: Session, warnings: list[str]) -> None:
        self.session, self.tally, self.scores = session, Tally(session, warnings), Scoreboard(session)
        self.watchers: list[Watcher] = [self.tally, self.scores]

    def result(self, link: LinkCounts, seconds: float, error: str | None = None) -> Result:
        session, capabilities, tally = self.session, self.session.capabilities, self.tally
        groups, shared, doubts = self.scores.conclude()
        warnings = once_each([*tally.warnings, *link.warnings, *doubts, *tally.sentences(link, seconds)])
        symbols_per_s, rate_hz = session.symbols / max(seconds, 1e-9), capabilities.symbol_rate_hz
        summary = next(iter(groups.values())).summary | shared | tally.totals(link)
        summary |= {
            "symbols_per_s": symbols_per_s,
            "warnings": warnings,
            "error": error,
            "carrier_hz": capabilities.settings.get("carrier_hz"),
            "spacing_wavelengths": capabilities.geometry and capabilities.geometry.spacing,
            "duration_s": session.air_s,
            "started_utc": session.started_utc or None,
            "uncalibrated": capabilities.uncalibrated,
            "events": list(tally.events),
            "clock_offset_ppm": session.last_frame.clock_offset_ppm if session.last_frame else None,
            "real_time_share": min(symbols_per_s / rate_hz, 1.0) if rate_hz and capabilities.real_time else None,
            "groups": {name: group.summary for name, group in groups.items()},
            "format_version": RESULTS_VERSION,
        }
        experiment = session.experiment.model_copy(update={"versions": versions()})
        return Result(summary, groups, experiment, capabilities.geometry)
