"""The `testbed` command. Exit status: 0 done, 2 bad input, 3 the radio, link or disk failed, 130 interrupted."""

import io
import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from drivers.support.errors import InputError, TestbedError
from testbed.commands import measuring, radios, tracking, turning
from testbed.commands.common import notices
from testbed.support import signals

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
calibrate = typer.Typer(
    no_args_is_help=True, help="Learn the array, its pattern, the statistics or the groups from the air."
)
for command in (
    tracking.run,
    tracking.init,
    tracking.paper,
    tracking.replay,
    tracking.sweep,
    tracking.compare,
    tracking.export,
    tracking.score,
    measuring.inspect,
    measuring.bench,
):
    app.command()(command)
for radio_command in (radios.serve, radios.keygen, radios.doctor, radios.transmit, radios.emulate):
    app.command()(radio_command)
calibrate.command("array")(measuring.calibrate_array)
calibrate.command("pattern")(turning.calibrate_pattern)
calibrate.command("statistics")(measuring.calibrate_statistics)
calibrate.command("groups")(measuring.calibrate_groups)
app.add_typer(calibrate, name="calibrate")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("beamspace-testbed"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Steer an SDR array's beams and track its users' channels."""


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        notices.print(self.format(record))


def main(may_fork: bool = False) -> None:
    """`may_fork` says that this process is new, and has started no thread."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no failure
    log = logging.getLogger("testbed")
    log.handlers, log.propagate = [_Notices()], False
    log.setLevel(logging.INFO)
    try:
        with signals.interrupting():
            app(obj=may_fork)
    except (TestbedError, OSError) as error:
        notices.print("Error: " + " ".join(str(error).split()), style="red")
        wrong_path = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError | PermissionError)
        sys.exit(2 if isinstance(error, InputError) or wrong_path else 3)
    except MemoryError:
        notices.print("Error: The computer ran out of memory. Take fewer elements, users or subcarriers.", style="red")
        sys.exit(3)
    except KeyboardInterrupt:
        sys.exit(130)
