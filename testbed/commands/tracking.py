"""Commands that track: run, replay, sweep, compare, score, export, paper and init."""

import itertools
import re
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from drivers.support.errors import InputError, require
from drivers.support.writing import check_free, make_folder, write_text
from testbed.api import replaying, running
from testbed.assembly import node_process
from testbed.campaign import sweep as campaign
from testbed.campaign.compare import KEYS, USUAL_TRACKERS
from testbed.campaign.compare import compare as compare_trackers
from testbed.campaign.export import export as export_run
from testbed.campaign.scoring import score as score_run
from testbed.campaign.standings import Standings
from testbed.commands.common import (
    ExperimentArgument,
    FolderOption,
    JsonOption,
    OverwriteOption,
    SetOption,
    progress_bar,
    show,
)
from testbed.experiment.loading import built_in_text, parse_value
from testbed.loop.loop import RunFailed, RunInterrupted
from testbed.loop.results import Result
from testbed.report.verdict import run_account, status_line
from testbed.stream import child
from testbed.support.plugins import ESTIMATORS


def _unused(stem: Path) -> Path:
    return next(
        path for number in itertools.count(1) if not (path := Path(f"{stem}-{number}") if number > 1 else stem).exists()
    )


def _show_result(result: Result, folder: Path, as_json: bool) -> None:
    report = [("Report", str(folder / "report.html"))] if (folder / "report.html").exists() else []
    show(result.summary, report, as_json, run_account(result.summary))


def run(
    context: typer.Context,
    experiment: ExperimentArgument,
    settings: SetOption = None,
    out: FolderOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    record: Annotated[bool, typer.Option("--record", help="Keep the samples as SigMF, for `testbed replay`.")] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Serve a page on loopback to watch and control the run.")
    ] = False,
    combine: Annotated[
        Path | None, typer.Option(metavar="OUT.sigmf-meta", help="Also write each user's beamformed signal.")
    ] = None,
) -> None:
    """Design beams, apply them and track the channel. Results go to a new folder under runs/ unless --out is given."""
    folder = out or _unused(Path("runs") / f"{Path(experiment).stem}-{time.strftime('%Y%m%d-%H%M%S')}")
    status = "Starting"
    try:
        with ExitStack() as helpers:
            if context.obj:
                helpers.enter_context(child.spare(node_process.__name__, node_process.main))
            progress = helpers.enter_context(progress_bar(lambda: status))
            started = running.start(
                experiment,
                settings or (),
                out=folder,
                overwrite=overwrite,
                record=record,
                live=live,
                process=True,
                combine=combine,
                progress=progress,
            )
            with started as loop:
                for step in loop:
                    users = [(name, each.found, each.azimuth_deg) for name, each in step.users_by_name().items()]
                    status = status_line(
                        users, step.heldout_nmse_db, step.predicted_nmse_db, loop.capabilities.uncalibrated
                    )
            result = loop.result
    except (RunFailed, RunInterrupted) as stopped:
        _show_result(stopped.result, folder, as_json)
        raise
    _show_result(result, folder, as_json)


def replay(
    run_dir: Annotated[Path, typer.Argument(help="The folder of a run made with --record.")],
    settings: SetOption = None,
    out: FolderOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Track a recorded run again. Results go to a new folder inside RUN_DIR unless --out is given."""
    folder = out or _unused(run_dir / "replay")
    _show_result(replaying.replay(run_dir, settings or (), out=folder, overwrite=overwrite), folder, as_json)


def _written(folder: Path) -> list[tuple[str, str]]:
    others = sorted(each.name for each in folder.iterdir() if each.suffix in (".csv", ".md", ".tex", ".png", ".pdf"))
    return [("Report", str(folder / "report.html")), ("Beside it", ", ".join(others))]


def _swept(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.partition("=")
    if not values:
        raise InputError(f"--over {text} has no values. Write table.key=one,two.")
    listed = parse_value(f"[{values}]")
    return key.strip(), listed if isinstance(listed, list) else [parse_value(each) for each in re.split(",", values)]


def sweep(
    experiment: ExperimentArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to, or to resume.")],
    over: Annotated[
        list[str] | None, typer.Option(metavar="TABLE.KEY=A,B", help="A key and its values; repeatable.")
    ] = None,
    trials: Annotated[int, typer.Option(min=1, help="Runs for each point, with rising seeds.")] = 1,
    workers: Annotated[int | None, typer.Option(min=0, help="Local processes; 0 runs in this one.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="An existing Dask cluster.")] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run every combination of settings, and say which is best."""
    reused: list[int] = []
    with progress_bar("Sweeping") as progress:
        rows = campaign.sweep(
            experiment,
            dict(map(_swept, over or [])),
            settings or (),
            out=out,
            trials=trials,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            on_reuse=reused.append,
        )
    errors = [row["error"] for row in rows if row["error"]]
    fields = {
        "runs": len(rows),
        "failed": len(errors),
        "reused": reused[0],
        "results": str(out / "results.csv"),
        "warnings": [f"A run failed: {each}" for each in dict.fromkeys(errors)],
    }
    runs = f"{len(rows)}, of which {len(errors)} failed and {reused[0]} were reused"
    account = campaign.sweep_standings(rows, [key for key, _ in map(_swept, over or [])]).account
    show(fields | {"verdict": account.verdict}, [("Runs", runs), *_written(out)], as_json, account)
    require(len(errors) < len(rows), "Every run of the sweep failed.")


def compare(
    experiments: Annotated[list[str], typer.Argument(help="TOML files, built-in names, or `standard` for the suite.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to, or to resume.")],
    tracker: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[:KEY=VALUE,…]", help="Repeatable. By default follow and the four baselines."),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(min=1, help="Runs with rising seeds: 3 if simulated, and otherwise 1.")
    ] = None,
    in_turns: Annotated[
        bool | None, typer.Option("--in-turns/--one-by-one", help="Share one walk. That is the default on a radio.")
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="First pick each baseline's options for each scene.")] = False,
    workers: Annotated[int | None, typer.Option(min=0, help="Local processes; 0 runs in this one.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="An existing Dask cluster.")] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run every tracker on the same scenes and seeds, or on one walk in turns, and say which is best."""
    # `--tracker a b` leaves b among the experiments.
    strays = [each for each in experiments if tracker and each in ESTIMATORS and not Path(each).is_file()]
    trackers = [
        name for each in tracker or USUAL_TRACKERS for name in ([each] if ":" in each else each.split(","))
    ] + strays
    reused: list[int] = []
    with progress_bar("Comparing") as progress:
        table = compare_trackers(
            [each for each in experiments if each not in strays],
            trackers,
            settings or (),
            out=out,
            trials=trials,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            on_reuse=reused.append,
            tune=tune,
            in_turns=in_turns,
        )
    account = Standings(table, KEYS).account
    fields = {"table": str(out / "table.csv"), "rows": table, "reused": reused[0], "verdict": account.verdict}
    show(fields | {"warnings": account.notes}, _written(out), as_json, account)
    require(any(row["trials"] for row in table), "Every run of the comparison failed.")


def export(
    run_dir: Annotated[Path, typer.Argument(help="The folder of a run.")],
    out: Annotated[Path, typer.Argument(help="A file that ends in .mat, .csv, .pdf, .svg, .h5 or .npz.")],
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write a run for MATLAB, its time series as CSV, its figures for a paper, or a data set of its soundings."""
    files = list(map(str, export_run(run_dir, out, overwrite=overwrite)))
    show({"files": files}, [("Wrote", file) for file in files], as_json)


def score(
    run_dir: Annotated[Path, typer.Argument(help="The folder of a run.")],
    positions: Annotated[Path, typer.Option(metavar="FILE", help="A log of times, and of places or azimuths.")],
    array: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="The array's place in the log's axes, in metres.")
    ] = None,
    heading: Annotated[float, typer.Option(help="Where it faces, in degrees to the left of the log's x axis.")] = 0.0,
    up: Annotated[str | None, typer.Option(metavar="y|z", help="The log's upward axis: z, but y from Motive.")] = None,
    fit_offset: Annotated[bool, typer.Option("--fit-offset", help="Find the offset between the two clocks.")] = False,
    user: Annotated[int, typer.Option(help="Whom the log is of, counted from 1.")] = 1,
    out: FolderOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Hold a run's bearings against a log of positions. Results go inside RUN_DIR unless --out is given."""
    try:
        place = [float(each) for each in array.strip("[]() ").split(",")] if array else None
    except ValueError:
        raise InputError(f"--array {array} is no place. Write X,Y,Z in metres.") from None
    folder = out or _unused(run_dir / "score")
    fields = score_run(
        run_dir,
        positions,
        array_m=place,
        heading_deg=heading,
        up=up,
        fit_offset=fit_offset,
        user=user,
        out=folder,
        overwrite=overwrite,
    )
    rows = [
        ("Bearing error", "{rms_deg:.2f}° rms, and {median_deg:.2f}° in the median".format(**fields)),
        ("Bias", f"{fields['bias_deg']:+.2f}°, which a wrong --heading would also give"),
        ("Compared", "{compared:,} of {estimates:,} estimates of {user}".format(**fields)),
        *[("Clock offset", f"{fields['offset_s']:+.3f} s, added to the log's times")] * fit_offset,
        ("Picture", str(folder / "bearings.png")),
    ]
    show(fields, rows, as_json)


def paper(out: FolderOption = None, overwrite: OverwriteOption = False, as_json: JsonOption = False) -> None:
    """Draw the paper's three figures and the error against a user's speed, with their data as CSV."""
    from testbed.campaign.paper import write_paper_figures

    folder = out or _unused(Path("paper-figures"))
    check_free(folder, overwrite)
    make_folder(folder)
    files = list(map(str, write_paper_figures(folder)))
    show({"files": files}, [("Wrote", file) for file in files], as_json)


def init(
    name: Annotated[
        str, typer.Argument(help="hall, nr-uplink, phaser-room, paper, a kit's name, or a standard scene's.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default NAME.toml.")] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Write a built-in experiment out, commented, to edit."""
    text, file = built_in_text(name), out or Path(f"{name}.toml")
    check_free(file, overwrite)
    write_text(file, text)
    print(f"Wrote {file}. Run it with: testbed run {file}")
