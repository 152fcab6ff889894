"""What all figures and reports share."""

import base64
import io
import re
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drivers.support.errors import require
from drivers.support.writing import write_bytes
from testbed.experiment.schema import Group
from testbed.report.account import Account

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#444444"
PAGE_INCHES = 9.0
_FOLDERS = re.compile(r"""(?<![^\s"'(=])(?:[A-Za-z]:)?[/\\](?:[^\s/\\"]+[/\\])+""")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.3rem } h2, summary { font-size: 1rem; font-weight: 600 } td, li, h1, p { overflow-wrap: anywhere }
td, th { padding: .2rem 1.2rem .2rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee }
th { font-weight: 600 } table { border-collapse: collapse } img { max-width: 100%; display: block; margin: 1.5rem 0 }
.verdict { font-size: 1.1rem; border-left: 5px solid #009e73; padding: .1rem 1rem; margin: 1rem 0 }
.troubled { border-color: #d55e00 } .verdict p { margin: .3rem 0 } small, .legend { color: #555 }
small { display: block }
.wide { overflow-x: auto; margin: 1rem 0 } .wide td { overflow-wrap: normal } details { margin: 1rem 0 }
pre { background: #f6f6f6; padding: 1rem; overflow: auto }
"""


def new_figure(
    rows: int = 1, columns: int = 1, height: float = 3.6, width: float = PAGE_INCHES, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
    return figure, axes


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    """It is drawn in memory, since matplotlib leaves a broken file, and its own errors, on a full disk."""
    kind, kinds, picture = path.suffix[1:].lower() or "png", ("png", "jpg", "jpeg", "pdf", "svg", "eps"), io.BytesIO()
    require(kind in kinds, f"{path} is no name for a picture. End it in one of .{', .'.join(kinds)}.")
    figure.savefig(picture, format=kind, dpi=dpi)
    write_bytes(path, picture.getvalue())


def legend_below(figure: Figure) -> None:
    """Name each kind of line once."""
    named: dict[str, Any] = {}
    for axes in figure.axes:
        named |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    columns = 4 if figure.get_figwidth() > 6 else 2
    if named:
        figure.legend(
            list(named.values()), list(named), frameon=False, ncols=columns, loc="outside lower center", markerscale=1.5
        )


def plain(text: object) -> str:
    """Keep a user's name from being read as mathematics, or from hiding in a legend."""
    return str(text).replace("$", r"\$").lstrip("_")


def shade_sectors(axes: Axes, groups: Iterable[Group]) -> None:
    labelled = set()
    for group in groups:
        for sector in set(map(tuple, group.sectors or [])):
            label = "tracked users" if group.track else "interferers"
            axes.axvspan(
                sector[0] - 0.05,
                sector[1] + 0.05,
                color=GREEN if group.track else RED,
                alpha=0.18,
                lw=0,
                label=None if label in labelled else label,
            )
            labelled.add(label)


def azimuth_range(groups: Iterable[Group]) -> tuple[float, float]:
    edges = [
        edge
        for group in groups
        for sector in group.sectors or []
        for edge in (*sector[:2], sector[0] + group.drift_deg)
    ]
    if not edges:
        return -90, 90
    limit, margin = (180 if max(map(abs, edges)) > 90 else 90), max(10, (max(edges) - min(edges)) / 6)
    return max(min(edges) - margin, -limit), min(max(edges) + margin, limit)


def _shareable(text: str) -> str:
    """A page is handed on, so it names files without the folders that they are in."""
    return escape(_FOLDERS.sub("", text))


def _table(rows: Iterable[str]) -> str:
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{_shareable(text)}</{tag}>" for text in texts)


def html_page(title: str, account: Account, figures: Mapping[str, Figure], listing: str = "") -> str:
    """Return one self-contained page. Every text is escaped."""
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<h1>{escape(title)}</h1>",
    ]
    details = _table(_cells("th", [name]) + _cells("td", [value]) for name, value in account.details)
    if account.verdict:
        parts.append(f'<div class="verdict{" troubled" * account.troubled}">{_cells("p", account.verdict)}</div>')
        parts.append(
            _table(
                f"{_cells('th', [name])}<td>{_shareable(value)}{_cells('small', [meaning])}</td>"
                for name, value, meaning in account.figures
            )
        )
    if account.table:
        rows = _table(_cells("td" if number else "th", row) for number, row in enumerate(account.table))
        parts.append(f'<div class="wide">{rows}</div><p class="legend">{escape(account.legend)}</p>')
    parts += [f"<h2>Notes</h2><ul>{_cells('li', account.notes)}</ul>"] * bool(account.notes)
    parts += [details] * (not account.verdict)
    for name, figure in figures.items():
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        parts.append(
            f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
        )
    if account.verdict and account.details:
        parts.append(f"<details><summary>All figures</summary>{details}</details>")
    if listing:
        parts.append(f"<details><summary>The experiment</summary><pre>{escape(listing)}</pre></details>")
    return "\n".join([*parts, "</html>\n"])
