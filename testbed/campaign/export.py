"""A run's results for other tools: MATLAB, a spreadsheet, or a paper."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from drivers.support.errors import InputError, require
from drivers.support.numerics import decibels
from drivers.support.writing import check_free, make_folder, replacing, write_bytes
from testbed.campaign.dataset import write_dataset
from testbed.campaign.table import write_table
from testbed.experiment.loading import protected_files
from testbed.loop.results import Result
from testbed.loop.scores import by_row
from testbed.record.journal import RUN_FILES

_COLUMN_INCHES = 3.5
_DATA_SETS = ".h5", ".hdf5", ".npz"


def export(run: Result | str | Path, out: str | Path, *, overwrite: bool = False) -> list[Path]:
    """Write a run in the form that `out`'s ending names, and return the files.

    .mat holds every array and the summary, .csv the time series, and .pdf a page for each figure. With .svg, `out`
    is the first figure, and the others get their names after its stem. .h5 and .npz hold a recorded run's data set.
    """
    out, kind = Path(out), Path(out).suffix.lower()
    require(
        kind in (".mat", ".csv", ".pdf", ".svg", *_DATA_SETS), f"{out} must end in .mat, .csv, .pdf, .svg, .h5 or .npz."
    )
    result = run if isinstance(run, Result) else Result.load(run)
    require(len(result.symbol), "The run tracked nothing, so there is nothing to export.")
    own_files = [] if isinstance(run, Result) else [Path(run) / name for name in RUN_FILES]
    check_free(out, overwrite, protected_files(result.experiment) + own_files)
    make_folder(out.parent)
    if kind in _DATA_SETS:
        if isinstance(run, Result):
            raise InputError("A data set is made from a recording. Give the folder of a run with `record=True`.")
        write_dataset(Path(run), out)
    elif kind == ".mat":
        _write_matlab(result, out)
    elif kind == ".csv":
        write_table(out, _time_series(result))
    else:
        return _write_figures(result, out, overwrite)
    return [out]


def _for_matlab(value: Any) -> Any:
    """MATLAB has no None, and rounds when it divides integers."""
    if isinstance(value, dict):
        return {name: _for_matlab(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_for_matlab(each) for each in value]
    return np.nan if value is None else np.asarray(value, float) if np.asarray(value).dtype.kind in "iu" else value


def _write_matlab(result: Result, out: Path) -> None:
    from scipy.io import savemat

    summary = _for_matlab({name: value for name, value in result.summary.items() if not isinstance(value, dict)})
    summary["warnings"] = np.array(result.summary["warnings"], object)
    with replacing(out) as file:
        variables = _for_matlab(result.arrays()) | {"summary": summary, "summary_json": json.dumps(result.summary)}
        for index, group in enumerate(result.groups.values()):
            if group.subcarriers_hz is not None:
                variables["frequency_response" + f"_{index}" * bool(index)] = group.frequency_response()
        savemat(file, variables, long_field_names=True, do_compression=True, oned_as="column")


def _time_series(result: Result) -> list[dict[str, Any]]:
    """Return a row for each group, user and kept estimate. Of the paths, it has the strongest."""
    table = []
    for name, group in result.groups.items():
        curves, times = group.curves, group.symbol
        stretch = np.searchsorted(curves.symbol, times).clip(max=len(curves.symbol) - 1)
        for user in range(group.channel.shape[1]):
            own = group.channel[:, user : user + 1]
            columns = {"symbol": times, "time_s": group.time_s, "predicted_mse_db": decibels(curves.predicted[stretch])}
            if group.user_predicted_mse is not None and own.shape != group.channel.shape:
                columns["predicted_mse_db"] = decibels(group.user_predicted_mse[:, user].astype(float))
            if np.isfinite(curves.predicted_high).any():
                columns["predicted_high_db"] = decibels(curves.predicted_high[stretch])
            columns["power_db"] = decibels(np.sum(abs(own.astype(complex)) ** 2, axis=(1, 2, 3)))
            if group.true_channel is not None:
                rows = by_row(own, group.true_channel[:, user : user + 1], 1.0, result.phase_is_free)
                columns["measured_mse_db"] = decibels(rows["error"])
                columns["beamforming_loss_db"] = -decibels(rows["caught"][:, 0])
            for field in ("azimuth_deg", "azimuth_std_deg", "elevation_deg", "doppler_hz", "power_db", "delay_s"):
                if (paths := getattr(group, f"path_{field}")) is not None:
                    columns[f"path_{field}"] = paths[:, user, 0]
            if result.summary.get("uncalibrated"):
                columns["uncalibrated"] = np.ones(len(times), int)
            if group.true_azimuth_deg is not None:
                columns["true_azimuth_deg"] = group.true_azimuth_deg[:, user]
            known = {key: values.tolist() for key, values in columns.items() if values is not None}
            for values in zip(*known.values(), strict=True):
                cells = (None if np.isnan(value) else value for value in values)
                table.append({"group": name, "user": user} | dict(zip(known, cells, strict=True)))
    names = dict.fromkeys(name for row in table for name in row)
    return [{name: row.get(name) for name in names} for row in table]


def _write_figures(result: Result, out: Path, overwrite: bool) -> list[Path]:
    import matplotlib  # slow to import
    from matplotlib.backends.backend_pdf import PdfPages

    from testbed.report.page import save_figure
    from testbed.report.run import run_figures

    # Publishers refuse Type 3 fonts.
    with matplotlib.rc_context({"font.size": 8, "axes.titlesize": 8, "pdf.fonttype": 42, "svg.fonttype": "none"}):
        figures = run_figures(result, _COLUMN_INCHES)
        if out.suffix.lower() == ".pdf":
            with PdfPages(document := io.BytesIO()) as pages:
                for figure in figures.values():
                    pages.savefig(figure, dpi=300)
            write_bytes(out, document.getvalue())
            return [out]
        stems = ("".join(each if each.isalnum() else "-" for each in name) for name in list(figures)[1:])
        files = [out, *(out.with_stem(f"{out.stem}-{stem}") for stem in stems)]
        for path in files[1:]:
            check_free(path, overwrite)
        for path, figure in zip(files, figures.values(), strict=True):
            save_figure(figure, path, 300)
    return files
