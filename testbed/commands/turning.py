"""The command that measures a pattern."""

import shlex
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from calibration.pattern import MeasuredPattern
from drivers.support.errors import InputError, RadioError, require
from drivers.support.writing import FileSet, write_text
from testbed.api import turning
from testbed.assembly.patterns import patterned
from testbed.commands.common import ExperimentArgument, JsonOption, OverwriteOption, SetOption, notices, show
from testbed.commands.measuring import FileOption, inputs_of
from testbed.experiment.loading import load_experiment
from testbed.report.account import Account

_MOST_ANGLES = 3601


def _azimuths(text: str) -> list[float]:
    text = text.replace("−", "-").replace("°", "")
    try:
        if ":" not in text:
            return [float(each) for each in text.split(",")]
        first, last, step = map(float, text.split(":"))
        count = int(abs((last - first) / step) + 1e-9) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(f"--azimuths {text} cannot be read. Write FROM:TO:STEP, as in -60:60:5, or a list.") from None
    require(count <= _MOST_ANGLES, f"--azimuths {text} gives {count} angles, and the limit is {_MOST_ANGLES}.")
    return (first + np.copysign(step, last - first) * np.arange(count)).round(9).tolist()


def _run_turntable(command: str, azimuth_deg: float) -> None:
    """The angle takes the place of {}, or else comes last. Standard output is kept for the results."""
    angle = f"{azimuth_deg:g}"
    line = command.replace("{}", angle) if "{}" in command else f"{command} {shlex.quote(angle)}"
    done = subprocess.run(line, shell=True, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RadioError(f"`{line}` failed with status {done.returncode}. {done.stderr.strip()[-300:]}")


def _ask(azimuth_deg: float) -> None:
    try:
        notices.input(f"Put the source at {azimuth_deg:g}°, step away, and press Enter. ", markup=False)
    except EOFError:
        raise InputError("Nobody can be asked to move the source. Give --turn COMMAND.") from None


def _write_report(pattern: MeasuredPattern, page: Path, title: str) -> tuple[dict[str, Any], Account]:
    from testbed.report.pattern import PatternReport  # matplotlib is slow to import

    report = PatternReport(pattern, patterned(pattern, pattern.response.shape[1], None, True))
    write_text(page, report.page(title))
    return {"beams": report.beams()}, report.account()


def calibrate_pattern(
    experiment: ExperimentArgument,
    out: FileOption,
    azimuths: Annotated[str, typer.Option(metavar="FROM:TO:STEP", help="In degrees, or a list.")] = "-60:60:5",
    turn: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Turns the table: the angle replaces {}, or is appended.")
    ] = None,
    settings: SetOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure each element's response at each azimuth, for array.pattern, and plot the beams against theory."""
    require(not out.is_dir(), f"{out} is a folder. Give --out a file's name.")
    angles, loaded = _azimuths(azimuths), load_experiment(experiment, settings or (), to_run=False)
    names = out.name, f"{out.name}.html"
    files = FileSet(out.parent, names, overwrite, inputs_of(experiment, settings or [], "array.pattern"))
    place, kept = files.open(), list[MeasuredPattern]()

    def keep(pattern: MeasuredPattern) -> None:
        pattern.save(place / out.name)
        kept[:] = [pattern]

    try:
        pattern = turning.calibrate_pattern(
            loaded,
            azimuths_deg=angles,
            turn=partial(_run_turntable, turn) if turn else None if loaded.simulated else _ask,
            progress=lambda done, total: notices.print(f"{done} of {total}: {angles[done - 1]:g}°"),
            keep=keep,
        )
    except BaseException:
        if kept:  # and any older pattern stays, since it may be whole
            notices.print(f"The {len(kept[0].azimuth_deg)} angles that were measured are in {place / out.name}.")
            with suppress(InputError):
                _write_report(kept[0], place / names[1], out.name)
        else:
            files.discard()
        raise
    try:
        fields, account = _write_report(pattern, place / names[1], out.name)
    except InputError as error:
        raise RadioError(
            " ".join([*pattern.warnings, f"What was measured is in {place / out.name}, but {error}"])
        ) from None
    files.commit()
    fields |= {"file": str(out), "report": f"{out}.html", "azimuth_deg": pattern.azimuth_deg.tolist()}
    show(
        fields | {"warnings": list(pattern.warnings)},
        [("Pattern", str(out)), ("Report", f"{out}.html")],
        as_json,
        account,
    )
