"""What a run leaves: in memory, and in its folder."""

import json
import platform
from contextlib import suppress
from dataclasses import fields
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from drivers.array.geometry import Geometry
from drivers.array.pattern import Pattern
from drivers.support.errors import InputError
from drivers.support.files import load_npz, read_text
from drivers.support.writing import replacing, write_text
from testbed.experiment.handing_on import save_experiment
from testbed.experiment.loading import load_experiment
from testbed.report.outcome import Curves, GroupResult, Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS_VERSION = 1
_ARRAYS = [each.name for each in fields(GroupResult) if each.name not in ("summary", "curves")]


class Result(Outcome):
    """A run's outcome, which can be drawn, saved and loaded."""

    def figures(self) -> dict[str, "Figure"]:
        """Return the report's figures by name."""
        from testbed.report.run import run_figures  # matplotlib is slow to import

        return run_figures(self)

    def report(self) -> str:
        """Return what report.html holds."""
        from testbed.report.run import run_report

        return run_report(self)

    def arrays(self) -> dict[str, Any]:
        """Return what estimates.npz holds."""
        arrays: dict[str, Any] = {"format_version": RESULTS_VERSION}
        if self.geometry:
            arrays |= {"positions_m": self.geometry.positions_m, "carrier_hz": self.geometry.carrier_hz}
        if pattern := self.geometry and self.geometry.pattern:
            arrays |= {"pattern_azimuth_deg": pattern.azimuth_deg, "pattern_factors": pattern.factors}
        for index, group in enumerate(self.groups.values()):
            own = {name: getattr(group, name) for name in _ARRAYS} | {
                f"curve_{name}": values for name, values in vars(group.curves).items()
            }
            arrays |= {_key(name, index): values for name, values in own.items() if values is not None}
        return arrays

    def save(self, folder: str | Path, report: bool = True) -> None:
        """Write the results into a folder, the smallest and most telling file first."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / "summary.json", json.dumps(self.summary, indent=2) + "\n")
        save_experiment(self.experiment, folder)
        with replacing(folder / "estimates.npz") as file:
            np.savez(file, **self.arrays())
        if report:
            write_text(folder / "report.html", self.report())

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        folder = Path(folder)
        arrays = load_npz(folder / "estimates.npz")
        try:
            summary = json.loads(read_text(folder / "summary.json"))
            if summary["format_version"] > RESULTS_VERSION:
                raise InputError(
                    f"{folder} is in version {summary['format_version']} of the format, newer than this release. "
                    "Upgrade."
                )
            groups = {}
            for index, (name, own) in enumerate(summary["groups"].items()):
                unknown = np.nan * arrays[_key("curve_predicted", index)]
                arrays.setdefault(_key("curve_predicted_high", index), unknown)  # earlier releases had none
                curves = Curves(*(arrays[_key(f"curve_{each.name}", index)] for each in fields(Curves)))
                stored = {each: arrays[_key(each, index)] for each in _ARRAYS if _key(each, index) in arrays}
                groups[name] = GroupResult(summary=own, curves=curves, **stored)
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"{folder} does not hold a whole run ({error!r}).") from error
        pattern = (
            Pattern(arrays["pattern_azimuth_deg"], arrays["pattern_factors"]) if "pattern_factors" in arrays else None
        )
        geometry = (
            Geometry(arrays["positions_m"], float(arrays["carrier_hz"]), pattern) if "positions_m" in arrays else None
        )
        return cls(summary, groups, load_experiment(folder / "experiment.toml", to_run=False), geometry)


def _key(name: str, group: int) -> str:
    return f"{name}_{group}" if group else name


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("beamspace-testbed", "numpy", "scipy", "pyzmq", "pyadi-iio", "pylibiio"):
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
