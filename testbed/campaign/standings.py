"""The standings of a comparison or a sweep: in words, as a table, and as files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drivers.support.writing import write_text
from testbed.campaign.ranking import Row, verdict
from testbed.report.account import Account

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = {
    "nmse_db": ("True error (dB)", 1),
    "heldout_nmse_db": ("Held-out error (dB)", 1),
    "behind_db": ("Behind the best (dB)", 1),
    "achieved_snr_db": ("Data SNR (dB)", 1),
    "beamforming_loss_db": ("Beamforming loss (dB)", 2),
    "sum_rate": ("Sum rate", 2),
    "tracked_share": ("Share held", 2),
    "turns_per_s": ("Turns a second", 1),
}
_LEGEND = (
    "Errors are over the channel's power. Lower is better for them and for the loss, and higher for the rest. "
    "Brackets hold 95% intervals, and those behind the best are of paired differences. table.csv has every figure."
)
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def _figure(row: Row, name: str, digits: int) -> str:
    if row.get(name) is None:
        return ""
    if name == "behind_db" and not row[name] and row["behind_db_low"] is None:
        return "best"
    # A mean over seeds owes its interval to the scenes, which all rows share, so it would hide a certain lead.
    low, high = (row.get(f"{name}_{end}") for end in ("low", "high"))
    if low is None or not (name == "behind_db" or (name == "heldout_nmse_db" and row["trials"] == 1)):
        return f"{row[name]:.{digits}f}"
    ends = f"under {high:.{digits}f}" if low <= -99 else f"{low:.{digits}f} to {high:.{digits}f}"
    return f"{row[name]:.{digits}f} ({ends})"


def _notes(row: Row) -> str:
    runs, kinds = row["trials"] + row["failed"], {"failed": "failed", "lost": "lost a user", "warned": "warned"}
    return ", ".join(f"{row[key]} of {runs} " * (runs > 1) + words for key, words in kinds.items() if row[key])


def _for_latex(cell: str) -> str:
    escaped = re.sub(r"[\\~^&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), cell)
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", escaped)


@dataclass(frozen=True)
class Standings:
    """`table` has been ranked, and `keys` name its rows. Each scene is a contest of its own."""

    table: list[Row]
    keys: list[str]

    @cached_property
    def cells(self) -> list[list[str]]:
        """The headings and then each row, without the columns that are empty."""
        names = [key.capitalize() if key in ("scene", "tracker") else key for key in self.keys]
        rows = [[*names, *(title for title, _ in _COLUMNS.values()), "Notes"]]
        for row in self.table:
            figures = (_figure(row, name, digits) for name, (_, digits) in _COLUMNS.items())
            rows.append([*(str(row[key]) for key in self.keys), *figures, _notes(row)])
        return [list(row) for row in zip(*(each for each in zip(*rows, strict=True) if any(each[1:])), strict=True)]

    def _name(self, row: Row) -> str:
        return row.get("tracker") or ", ".join(f"{key} = {row[key]}" for key in self.keys) or "The experiment"

    @cached_property
    def account(self) -> Account:
        contests: dict[Any, dict[str, Row]] = {}
        for row in self.table:
            contests.setdefault(row.get("scene"), {})[self._name(row)] = row
        verdicts = [f"On {scene}, " * bool(scene) + verdict(rows) for scene, rows in contests.items()]
        where = [self._name(row) + f" on {row.get('scene')}" * ("scene" in row) for row in self.table]
        notes = [f"{name} failed: {row['error']}" for name, row in zip(where, self.table, strict=True) if row["error"]]
        notes += [f"{name}: {row['warning']}" for name, row in zip(where, self.table, strict=True) if row["warning"]]
        verdicts = [each.replace(", Nothing", ", nothing") for each in verdicts]
        return Account(
            verdicts, any(row["failed"] for row in self.table), notes=notes, table=self.cells, legend=_LEGEND
        )

    def write(self, folder: Path, title: str, figures: Mapping[str, "Figure"]) -> None:
        from testbed.report.page import html_page, save_figure  # matplotlib is slow to import

        lines = ["| " + " | ".join(re.sub(r"([|<\\])", r"\\\1", cell) for cell in row) + " |" for row in self.cells]
        lines.insert(1, "|---" * len(self.cells[0]) + "|")
        write_text(folder / "table.md", "\n".join([*lines, "", _LEGEND, ""]))
        heading, *body = (" & ".join(map(_for_latex, row)) + r" \\" for row in self.cells)
        opening = r"\begin{tabular}{" + "l" * len(self.keys) + "r" * (len(self.cells[0]) - len(self.keys)) + "}"
        lines = [opening, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
        write_text(folder / "table.tex", "\n".join(lines))
        for name, figure in figures.items():
            save_figure(figure, folder / f"{name}.png")
            save_figure(figure, folder / f"{name}.pdf")
        write_text(folder / "report.html", html_page(title, self.account, figures))
