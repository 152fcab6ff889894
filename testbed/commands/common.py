"""Options and output that the commands share. Standard output carries results alone."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from testbed.report.account import Account

ExperimentArgument = Annotated[str, typer.Argument(metavar="EXPERIMENT", help="A TOML file, or a built-in name.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change a key; repeatable.")
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace what is at --out.")]
FolderOption = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="The folder to write to.")]

notices = Console(stderr=True, soft_wrap=True, highlight=False, markup=False, emoji=False)


def show(fields: dict[str, Any], rows: Iterable[Sequence[str]], as_json: bool, account: Account | None = None) -> None:
    if as_json:
        print(json.dumps(fields, indent=2))
        return
    console = Console()
    console = Console(width=console.width if console.is_terminal else 200)
    account = account or Account()
    for sentence in account.verdict:
        console.print(Text(sentence, style="bold"))
    if account.table:
        table = Table(*(Column(Text(each)) for each in account.table[0]), box=None, pad_edge=False)
        for row in account.table[1:]:
            table.add_row(*map(Text, row))
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value, meaning in account.figures:
        grid.add_row(Text(name), Text.assemble(value, "\n", (meaning, "dim")))
    for cells in rows:
        grid.add_row(*map(Text, cells))
    console.print(*(["", table, Text(account.legend, style="dim"), ""] if account.table else []), grid)
    for warning in fields.get("warnings", []):
        if account.verdict and not account.troubled:
            notices.print(f"Note: {warning}")
        else:
            notices.print(f"Warning: {warning}", style="yellow")


@contextmanager
def progress_bar(label: str | Callable[[], str]) -> Iterator[Callable[[int, int], None]]:
    """A label that changes is given as a function."""
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns,
        console=notices,
        transient=True,
        disable=not notices.is_terminal,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        describe = label if callable(label) else lambda: label
        task = bar.add_task(describe(), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None, description=describe())
