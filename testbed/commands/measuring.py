"""Commands that measure: calibrate, inspect and bench."""

import zipfile
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from calibration.store import Calibration
from calibration.vendor import read_vendor_folder
from drivers.array.geometry import Geometry
from drivers.radios.recording.digital_rf import digital_rf_files
from drivers.radios.recording.formats import Hints, files_of, matching, open_recording
from drivers.radios.recording.recording import Recording
from drivers.support.errors import InputError, blaming, require
from drivers.support.numerics import RealArray
from drivers.support.writing import check_free, make_folder, write_text
from testbed.api import calibrating
from testbed.assembly.patterns import patterned, read_pattern
from testbed.commands.common import ExperimentArgument, JsonOption, OverwriteOption, SetOption, progress_bar, show
from testbed.experiment.loading import load_experiment, named_paths, protected_files
from testbed.inspection.drafting import draft_experiment
from testbed.inspection.estimates import draft_for_series, inspect_series, series_in
from testbed.inspection.inspecting import inspect_recording
from testbed.record.journal import META, RUN_FILES
from testbed.report.summary import field_rows

FileOption = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The file to write; its report goes beside it.")
]


def _calibrate(
    measure: Callable[[], Calibration], out: Path, overwrite: bool, inputs: list[Path], as_json: bool
) -> None:
    from testbed.report.calibration import calibration_fields, calibration_report

    report = Path(f"{out}.html")
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out a file's name.")
    for path in (out, report):
        check_free(path, overwrite, inputs)
    make_folder(out.parent)
    calibration = measure()
    calibration.save(out)
    write_text(report, calibration_report(calibration, out.name))
    fields = calibration_fields(calibration) | {"file": str(out), "report": str(report)}
    show(fields, field_rows(fields), as_json)


def inputs_of(experiment: str, settings: list[str], made: str) -> list[Path]:
    """`made` is the key that names what is being measured, whose old file is not read."""
    loaded = load_experiment(experiment, settings, to_run=False)
    return [each for each in protected_files(loaded) if each not in named_paths(loaded).get(made, [])]


def calibrate_statistics(
    out: FileOption,
    experiment: Annotated[
        str | None, typer.Argument(metavar="[EXPERIMENT]", help="A TOML file, or a built-in name.")
    ] = None,
    from_run: Annotated[
        Path | None, typer.Option(metavar="RUN_DIR", help="Take them from a run that followed, in place of measuring.")
    ] = None,
    settings: SetOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure the taps' covariances, the interference, the noise floor and the fading, for statistics.file."""

    require(bool(experiment) != bool(from_run), "Give either an EXPERIMENT to measure, or --from-run RUN_DIR.")
    require(not (from_run and settings), "--set changes an experiment, and --from-run takes none. Remove it.")

    def measure() -> Calibration:
        if from_run:
            return calibrating.statistics_from_run(from_run)
        with progress_bar("Sweeping") as progress:
            return calibrating.calibrate_statistics(experiment or "", settings or (), progress=progress)

    inputs = (
        [from_run / name for name in RUN_FILES]
        if from_run
        else inputs_of(experiment or "", settings or [], "statistics.file")
    )
    _calibrate(measure, out, overwrite, inputs, as_json)


def calibrate_array(
    experiment: ExperimentArgument,
    out: FileOption,
    azimuth: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="The source's direction: calibration.azimuth_deg.")
    ] = None,
    settings: SetOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure each element's gain and phase from a source in a known direction, for array.calibration."""
    changes = [*(settings or []), *([] if azimuth is None else [f"calibration.azimuth_deg={azimuth}"])]
    inputs = inputs_of(experiment, changes, "array.calibration")
    _calibrate(lambda: calibrating.calibrate_array(experiment, changes), out, overwrite, inputs, as_json)


def calibrate_groups(experiment: ExperimentArgument, settings: SetOption = None, as_json: JsonOption = False) -> None:
    """Measure every tracked user, and print the group tables that their covariances suggest."""
    with progress_bar("Sweeping") as progress:
        groups, tables = calibrating.calibrate_groups(experiment, settings or (), progress=progress)
    if as_json:
        show({"groups": groups, "toml": tables}, [], as_json)
    else:
        print(tables)


def _is_calibration(path: Path) -> bool:
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "about.npy"} <= set(archive.namelist())
    except Exception:  # a damaged archive fails in many ways, and the reader of recordings names them
        return False


def _array_of(
    array: dict[str, Any], file: Path, channels: int, own: RealArray | None, offset_hz: float = 0
) -> Geometry:
    """`own` are the positions that the file gives."""
    if path := array["pattern"]:
        stated = _array_of(array | {"pattern": None}, file, channels, own, offset_hz)
        with blaming(path):
            return patterned(read_pattern(path), channels, stated, bool(array["spacing"] or array["positions"]))
    spacing, positions, carrier_hz = array["spacing"], array["positions"], array["carrier_hz"]
    require(carrier_hz or not positions, f"--positions needs --carrier-hz, since {file} does not give the carrier.")
    signal_hz = carrier_hz + offset_hz if carrier_hz and abs(offset_hz) < carrier_hz else carrier_hz
    if positions and signal_hz:
        geometry = Geometry.from_csv(positions, signal_hz)
        require(
            geometry.elements == channels,
            f"{positions} lists {geometry.elements} elements, but there are {channels} channels.",
        )
        return geometry
    if not spacing and signal_hz and own is not None and len(own) == channels:
        return Geometry(own, signal_hz)
    return Geometry.line(channels, spacing or 0.5)


def inspect(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="A recording, its files, a calibration, or the Phaser vendor's folder."),
    ],
    variable: Annotated[str | None, typer.Option(help="Which array of a .mat, .npz or HDF5 file.")] = None,
    layout: Annotated[
        Literal["samples-first", "channels-first"] | None, typer.Option(help="Which axis is time.")
    ] = None,
    channels: Annotated[int | None, typer.Option(min=1, max=4096, help="How many a raw file interleaves.")] = None,
    spacing: Annotated[
        float | None, typer.Option(min=0.01, help="Of a line array, in wavelengths; by default 0.5.")
    ] = None,
    positions: Annotated[Path | None, typer.Option(metavar="CSV", help="The elements' positions in metres.")] = None,
    pattern: Annotated[Path | None, typer.Option(metavar="FILE", help="The array's measured pattern.")] = None,
    carrier_hz: Annotated[float | None, typer.Option(min=1, help="For --positions, if the file does not say.")] = None,
    datatype: Annotated[str | None, typer.Option(help="A raw file's samples, such as ci16_le or cu8.")] = None,
    join: Annotated[Literal["channels", "time"] | None, typer.Option(help="What several files add.")] = None,
    skip_bytes: Annotated[int | None, typer.Option(min=0, help="The length of a raw file's header.")] = None,
    axes: Annotated[
        str | None, typer.Option(help="An array's, as in time,subcarrier,antenna or sample,antenna,packet.")
    ] = None,
    experiment: Annotated[
        Path | None, typer.Option(metavar="TOML", help="Also write an experiment that tracks it.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace what is at --experiment and --picture.")
    ] = False,
    picture: Annotated[Path | None, typer.Option(metavar="PNG", help="Also draw it.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Take a first look at a recording, a file of channel estimates, or a calibration."""
    fields: dict[str, Any]
    files = [file / META if (file / META).exists() else file for file in files]
    inputs = [each for named in files for file in matching(named) for each in files_of(file)]
    for path in filter(None, (experiment, picture)):
        check_free(path, overwrite, [*inputs, *filter(None, [positions, pattern])])
    figure = None
    if (files[0].is_dir() and not digital_rf_files(files[0])) or _is_calibration(files[0]):
        require(not experiment, f"--experiment is for a recording, and {files[0]} is a calibration.")
        from testbed.report.calibration import calibration_fields, calibration_figures

        vendor = read_vendor_folder(files[0]) if files[0].is_dir() else None
        calibration = Calibration.from_vendor(vendor) if vendor else Calibration.load(files[0])
        fields = calibration_fields(calibration)
        if vendor:
            fields = {
                "gain": vendor.gain.tolist(),
                "phase_deg": vendor.phase_deg.tolist(),
                "channel_db": vendor.channel_db.tolist(),
                "carrier_hz": vendor.carrier_hz,
                "warnings": [],
            }
        figure = next(iter(calibration_figures(calibration).values())) if picture else None
    else:
        hints, array = (
            Hints(variable, layout, channels, datatype, join, skip_bytes, axes),
            {"spacing": spacing, "positions": positions, "pattern": pattern},
        )
        with closing(series_in(files, hints) or open_recording(files, hints)) as source:
            array["carrier_hz"] = carrier_hz or source.carrier_hz
            if isinstance(source, Recording):
                inspection = inspect_recording(
                    source, partial(_array_of, array, files[0], source.channels, source.positions_m)
                )
            else:
                inspection = inspect_series(source, _array_of(array, files[0], source.shape[3], None))
            fields = inspection.fields
            if experiment:
                if isinstance(source, Recording):
                    draft = draft_experiment(source, files, hints, array, experiment.parent, fields["bands"])
                else:
                    draft = draft_for_series(source, files[0], hints, array, experiment.parent)
                make_folder(experiment.parent)
                write_text(experiment, draft)
                fields["experiment"] = str(experiment)
        if picture:
            from testbed.report.inspection import inspection_figure

            figure = inspection_figure(inspection)
    if picture and figure:
        from testbed.report.page import save_figure

        make_folder(picture.parent)
        save_figure(figure, picture)
    show(fields, field_rows(fields), as_json)


def bench(
    repeats: Annotated[int, typer.Option(min=1, help="Interleaved rounds, of which the median is taken.")] = 7,
    as_json: JsonOption = False,
) -> None:
    """Measure the trackers' speed, beside filterpy and a bare socket, and how it scales."""
    from testbed.bench.suite import bench_rows, run_bench

    figures = run_bench(repeats)
    show(figures, bench_rows(figures), as_json)
