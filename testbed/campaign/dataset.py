"""A recorded run as a data set, with a row for each sounding. docs/formats.md lists its columns."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from drivers.frontend import Frame
from drivers.support.writing import replacing
from drivers.world.truth import Truth
from testbed.api.replaying import follow_as_recorded
from testbed.campaign.scoring import logged_places
from testbed.loop.heldout import ERROR, POWER
from testbed.loop.history import steady_part
from testbed.loop.ledger import Ledger
from testbed.loop.watching import Used, Watcher

DATASET_VERSION = 1


def _blocks(frame: Frame) -> list[Frame]:
    def block(number: int, rows: slice) -> Frame:
        own: dict[str, Any] = {
            "samples": frame.samples[rows],
            "reference": None if frame.reference is None else frame.reference[rows],
        }
        return replace(
            frame, start=frame.start + rows.start, weights=frame.weights[number % len(frame.weights)][None], **own
        )

    firsts = range(0, len(frame.samples), frame.block)
    return [block(number, slice(first, first + frame.block)) for number, first in enumerate(firsts)]


class _Rows(Watcher):
    """A block's prediction is from before its frame, and its estimate from after it."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.groups = ledger, [list[dict[str, Any]]() for _ in ledger.session.groups]

    def received(self, frame: Frame, truth: Truth | None) -> None:
        scores = self.ledger.scores
        for index, (part, rows) in enumerate(zip(scores.parts_to_measure(frame), self.groups, strict=True)):
            for number, block in enumerate(_blocks(part)):
                predicted = scores.prediction_for(index, block)
                sounder, nothing = self.ledger.session.groups[index].sounder, np.nan * (predicted @ block.weights[0])
                measured = sounder.measure(block, predicted) if block.pilot_found else None
                terms = measured.terms() if measured else np.full((len(predicted), 2), np.nan)
                known = truth.channels[index][truth.symbols == block.end - 1] if truth else np.zeros(0)
                row = {
                    "symbol": block.end - 1,
                    "heard": measured is not None,
                    "probe": not number and scores.scores_the_error(frame),
                    "data_beams": frame.probe == "data",
                    "by_hand": frame.by_hand,
                    "weights": block.weights[0],
                    "measurement": measured.values if measured else nothing,
                    "measurement_variance": measured.variances if measured else nothing[..., 0].real,
                    "noise_covariance": measured.noise if measured else np.full(nothing.shape[2:] * 2, np.nan + 0j),
                    "prediction": predicted,
                    "estimate": predicted,
                    "error": terms[:, ERROR],
                    "power": terms[:, POWER],
                    "true_channel": known[0] if len(known) else np.nan * predicted,
                }
                rows.append({name: _single(value) for name, value in row.items()})

    def used(self, used: Used) -> None:
        for rows, each in zip(self.groups, used.estimates, strict=True):
            ends = {row["symbol"]: row for row in rows[-len(_blocks(used.frame)) :]}
            for symbol, channel in (pair for own in each for pair in zip(own.symbols, own.channels, strict=True)):
                ends.get(symbol, {})["estimate"] = _single(channel)


def _single(value: Any) -> Any:
    return value.astype(np.complex64) if np.iscomplexobj(value) else value


def dataset_of(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the columns, and what holds for all rows."""
    watcher = follow_as_recorded(folder, _Rows)
    session, columns = watcher.ledger.session, dict[str, np.ndarray]()
    capabilities, started = session.capabilities, session.started_utc
    for index, rows in enumerate(watcher.groups):
        lists = defaultdict(list)
        for name, value in (pair for row in rows for pair in row.items()):
            lists[name].append(value)
        own = {name: np.array(values) for name, values in lists.items()}
        probed, own["scored"] = own["symbol"][own["probe"]], np.zeros(len(rows), bool)
        spans = np.diff(probed, prepend=probed[:1] - 1)
        own["scored"][own["probe"]] = steady_part(spans, session.is_settled(probed)) & own["heard"][own["probe"]]
        if not np.isfinite(own["true_channel"]).any():
            del own["true_channel"]
        columns |= {name + f"_{index}" * bool(index): values for name, values in own.items()}
    if capabilities.symbol_rate_hz:
        columns["time_s"] = columns["symbol"] / capabilities.symbol_rate_hz
        columns |= logged_places(folder, started, columns["time_s"])
        if started:
            columns["utc_s"] = datetime.fromisoformat(started).timestamp() + columns["time_s"]
    geometry = capabilities.geometry
    shared = {
        "format_version": DATASET_VERSION,
        "started_utc": started,
        "tracker": session.experiment.tracker_name,
        "coherent": capabilities.keeps_phase,
        "carrier_hz": geometry and geometry.carrier_hz,
        "element_positions_m": geometry and geometry.positions_m,
        "subcarriers_hz": capabilities.subcarriers_hz,
    }
    return columns, {name: value for name, value in shared.items() if value is not None}


def write_dataset(folder: Path, out: Path) -> None:
    columns, shared = dataset_of(folder)
    with replacing(out) as file:
        if out.suffix.lower() == ".npz":
            np.savez(file, **(columns | shared))
            return
        import h5py  # slow to import

        with h5py.File(file, "w") as written:
            written.update(columns | {name: value for name, value in shared.items() if np.ndim(value)})
            written.attrs.update({name: value for name, value in shared.items() if not np.ndim(value)})
