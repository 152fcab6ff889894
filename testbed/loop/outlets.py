"""Watchers that pass a run on as it goes."""

from collections.abc import Callable

import numpy as np

from drivers.frontend import Frame
from drivers.radios.gnuradio import BeamPublisher
from drivers.world.truth import Truth
from testbed.loop.session import Session
from testbed.loop.watching import Watcher


class ChainOutlet(Watcher):
    def __init__(self, publisher: BeamPublisher) -> None:
        self._publisher = publisher

    def received(self, frame: Frame, truth: Truth | None) -> None:
        self._publisher.send(frame.start, frame.samples)


class ProgressOutlet(Watcher):
    """Tells how many symbols are done with each frame, and of how many; of 0 if the run has no set end."""

    def __init__(self, session: Session, tell: Callable[[int, int], None]) -> None:
        self._session, self._tell = session, tell

    def received(self, frame: Frame, truth: Truth | None) -> None:
        session, table = self._session, self._session.experiment.tracker
        total = (table.duration_s or np.inf) * (session.capabilities.symbol_rate_hz or 1)
        if total == np.inf:
            self._tell(session.symbols + len(frame.samples), table.symbols or session.capabilities.length or 0)
        else:
            self._tell(min(frame.end - session.first_start, int(total)), int(total))
