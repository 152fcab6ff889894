"""Commands that look after radios: serve, keygen, emulate, transmit and doctor."""

from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from drivers.radios.adi.kits import explicit_uri
from drivers.radios.adi.library import load_adi
from drivers.radios.adi.plan import KitPlan
from drivers.radios.adi.transmitter import PilotTransmitter
from drivers.registry import DRIVERS, driver_named
from drivers.support.clock import WallClock
from drivers.support.errors import InputError, blaming, require
from drivers.support.writing import check_free, make_folder
from testbed.api.running import one_blas_thread
from testbed.assembly.frontends import array_calibration, open_corrected, setup_of
from testbed.commands.bug_report import read_report, write_report
from testbed.commands.common import ExperimentArgument, JsonOption, SetOption, notices, show
from testbed.experiment.loading import load_experiment, protected_files
from testbed.stream.keys import ClientList, generate_keys, key_pair
from testbed.stream.node import Node
from testbed.support import signals


def serve(
    experiment: ExperimentArgument,
    bind: Annotated[
        str, typer.Option(metavar="ADDRESS", help="A port of * takes any that is free.")
    ] = "tcp://127.0.0.1:5555",
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="This node's .key_secret file.")] = None,
    client: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A .key file to admit, or a folder of them; repeatable.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Serve other computers without keys.")] = False,
    settings: SetOption = None,
) -> None:
    """Be a radio node, for one controller after another."""
    loaded = load_experiment(experiment, settings or ())
    if client and not key:
        raise InputError("--client needs --key, the node's own .key_secret file.")
    keys, clients = (key_pair(key), ClientList(client or [])) if key else (None, None)
    with one_blas_thread(), closing(Node(lambda: open_corrected(loaded), bind, keys, clients, insecure)) as node:
        with blaming(loaded.source):
            require(
                loaded.frontend.driver != "remote",
                'a node needs a radio of its own, and frontend.driver is "remote". '
                "Serve the experiment that describes the radio.",
            )
            array_calibration(loaded)
            driver_named(loaded.frontend.driver).check(
                setup_of(loaded)
            )  # the radio is left alone until a controller comes
        with signals.deferred() as stop:
            print(f"Serving {experiment} at {node.address}", flush=True)
            node.serve(stop)
    raise KeyboardInterrupt


def keygen(name: Annotated[Path, typer.Argument(help="The files' name, without a suffix.")] = Path("testbed")) -> None:
    """Make a CURVE key pair for a node or a controller."""
    public, secret = generate_keys(name)
    print(f"Wrote {public}, to hand out, and {secret}, to keep.")


def emulate(
    experiment: Annotated[
        str | None, typer.Argument(metavar="[EXPERIMENT]", help="A TOML file, or a built-in name.")
    ] = None,
    like: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve the kit that `doctor --report` described.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65530, help="The first port; 0 takes any that are free.")] = 0,
    settings: SetOption = None,
) -> None:
    """Serve an emulated kit on loopback, and print the keys that point an experiment at it."""
    require(experiment or like, "Give an EXPERIMENT, or --like FILE.")
    driver, contexts, gates_closed = read_report(like) if like else ("", {}, False)
    loaded = load_experiment(experiment or driver, settings or ())
    require(
        not like or driver == loaded.frontend.driver, f"{like} describes a {driver}, not a {loaded.frontend.driver}."
    )
    with blaming(loaded.source):
        bench = KitPlan(setup_of(loaded)).emulate(WallClock(), port)
    try:
        with blaming(like):
            bench.make_like(contexts, gates_closed)
    except InputError:
        bench.close()
        raise
    with one_blas_thread(), closing(bench), signals.deferred() as stop:
        print(
            "--set frontend.emulate=false",
            *(f"--set {key}={server.uri}" for key, server in bench.servers.items()),
            flush=True,
        )
        while not stop.wait(0.2):
            pass
    raise KeyboardInterrupt


def transmit(
    experiment: ExperimentArgument,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long, not at Ctrl-C.")] = None,
    settings: SetOption = None,
) -> None:
    """Send the experiment's pilots from a transmitter of their own."""
    loaded = load_experiment(experiment, settings or ())
    with blaming(loaded.source):
        table = loaded.transmitter
        require(table, "nothing is sent without a [transmitter] table. Add one.")
        assert table
        require(
            table.driver != "phaser",
            "the Phaser's own transmitter shares the receiver's LO, so `testbed run` starts it. Choose \"pluto\".",
        )
        chosen = KitPlan(setup_of(loaded)).transmit_settings(
            {"transmitter.uri": explicit_uri(table.uri, "transmitter.uri")}
        )
    assert chosen
    load_adi()
    with signals.deferred() as stop, closing(PilotTransmitter(chosen)) as transmitter:
        transmitter.start()
        notices.print(f"Transmitting from {chosen.uri}. Ctrl-C mutes it.")
        clock = WallClock()
        while (seconds is None or clock.now_s() < seconds) and not stop.wait(0.2):
            transmitter.keep_alive()
    if stop.is_set():
        raise KeyboardInterrupt


def doctor(
    experiment: ExperimentArgument,
    settings: SetOption = None,
    as_json: JsonOption = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write what a bug report needs, without addresses.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace what is at --report.")] = False,
) -> None:
    """Check a kit: libraries, addresses, devices, the pilot, and each element's chain."""
    loaded = load_experiment(experiment, settings or ())
    with blaming(loaded.source):
        name = loaded.frontend.driver
        examine = driver_named(name).examine if name in DRIVERS else None
        require(examine, f"frontend.driver is {name!r}, which has no checks of its own: this needs a kit.")
        assert examine
        describe = driver_named(name).describe if report else None
        if report:
            check_free(report, overwrite, protected_files(loaded))
        contexts = describe(setup_of(loaded)) if describe else {}
        findings = list(examine(setup_of(loaded)))
    if report:
        make_folder(report.parent)
        write_report(report, loaded, contexts, findings)
    passed = all(finding.passed for finding in findings)
    rows = [(f"{'ok    ' if each.passed else 'FAILED'} {each.check}", each.detail) for each in findings]
    show({"passed": passed, "checks": [asdict(each) for each in findings]}, rows, as_json)
    if not passed:
        raise typer.Exit(3)
