"""A calibration, the conditions under which it holds, and its file."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calibration.fading import GaussMarkovFading, SmoothFading
from calibration.statistics import GroupStatistics, Statistics
from calibration.vendor import VendorCalibration, read_vendor_folder
from drivers.array.errors import ArrayErrors
from drivers.array.geometry import Geometry
from drivers.frontend import CHIP_SYNC, Capabilities
from drivers.support.errors import InputError, require
from drivers.support.files import load_npz
from drivers.support.writing import replacing

FORMAT, VERSION = "beamspace-calibration", 1
_FADINGS = {"gauss-markov": GaussMarkovFading, "smooth": SmoothFading}


def _same(key: str, then: str | float, now: str | float) -> bool:
    """A free-running source is never found at quite the same frequency twice."""
    if key in ("carrier_hz", "if_hz") and not isinstance(then, str) and not isinstance(now, str):
        return abs(now - then) <= 2e-4 * then
    return now == then


def _settings_of(capabilities: Capabilities, with_correction: bool) -> dict[str, str | float]:
    settings = dict(capabilities.settings)
    if with_correction:
        response = capabilities.limits.response
        digest = "none" if response is None else hashlib.sha256(response.astype("<c8").tobytes()).hexdigest()[:8]
        settings |= {"array calibration": digest, "pilot amplitude": capabilities.pilot_amplitude}
    return settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """An array's errors, the statistics of a scene, or both."""

    elements: int
    geometry: Geometry | None = None
    settings: dict[str, str | float] = field(default_factory=dict)
    errors: ArrayErrors | None = None
    statistics: Statistics | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def measured_on(cls, capabilities: Capabilities, **contents: Any) -> "Calibration":
        settings = _settings_of(capabilities, "statistics" in contents)
        return cls(elements=capabilities.elements, geometry=capabilities.geometry, settings=settings, **contents)

    def check(self, capabilities: Capabilities, name: object = "The calibration") -> list[str]:
        """Raise InputError if it is for another array; return a warning for each radio setting that differs."""
        if self.elements != capabilities.elements:
            raise InputError(
                f"{name} is for {self.elements} elements, but this array has {capabilities.elements}. Calibrate again."
            )
        if self.geometry and capabilities.geometry:
            moved = abs(self.geometry.wavelengths - capabilities.geometry.wavelengths).max()
            moved_m = abs(self.geometry.positions_m - capabilities.geometry.positions_m).max()
            if moved > 0.02 and moved_m > 1e-4:
                raise InputError(
                    f"{name} is for another geometry: the spacing or positions differ by up to {moved:.2g} "
                    "wavelengths. Calibrate again."
                )
        self.require_same_sync(capabilities, name)
        now = _settings_of(capabilities, self.statistics is not None)
        return [
            f"{name} was measured with {key} = {then}, but now it is {now[key]}; it may be stale."
            for key, then in self.settings.items()
            if key in now and not _same(key, then, now[key]) and key not in (CHIP_SYNC, "tuned_hz")
        ]

    def require_same_sync(self, capabilities: Capabilities, name: object) -> None:
        now = capabilities.settings.get(CHIP_SYNC)
        # Statistics that were measured through an array calibration hold for as long as that does.
        direct = self.errors or self.settings.get("array calibration") == "none"
        if now and direct and self.settings.get(CHIP_SYNC) != now:
            raise InputError(
                f"{name} is stale: the FMComms5's chips have been synchronised since, as after a power-up or a retune, "
                "and that moves the phase between them. Calibrate again."
            )

    def save(self, path: str | Path) -> None:
        about: dict[str, Any] = {"elements": self.elements, "settings": self.settings, "warnings": self.warnings}
        arrays: dict[str, Any] = {}
        if self.geometry:
            arrays |= {"positions_m": self.geometry.positions_m, "carrier_hz": self.geometry.carrier_hz}
        if self.errors:
            arrays |= {"response": self.errors.response, "chain_delays": self.errors.chain_delays}
        if statistics := self.statistics:
            arrays |= {f"taps_{index}": group.taps for index, group in enumerate(statistics.groups)}
            arrays |= {"users": [group.users for group in statistics.groups]}
            arrays |= {
                name: getattr(statistics, name)
                for name in ("interference", "noise_floor", "pilot_amplitude", "rank_cut")
            }
            if statistics.fading:
                about["fading"] = fading_fields(statistics.fading)
        with replacing(Path(path)) as file:
            np.savez(file, format=FORMAT, version=VERSION, about=json.dumps(about), **arrays)

    @classmethod
    def from_vendor(cls, vendor: VendorCalibration) -> "Calibration":
        settings: dict[str, str | float] = {"carrier_hz": vendor.carrier_hz} if vendor.carrier_hz else {}
        return cls(elements=8, errors=vendor.errors(), settings=settings)

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        """Open a calibration file, or a folder of the Phaser vendor's own."""
        path = Path(path)
        if path.is_dir():
            return cls.from_vendor(read_vendor_folder(path))
        arrays = load_npz(path)
        require("azimuth_deg" not in arrays, f"{path} is a pattern, not a calibration. Give it as array.pattern.")
        if str(arrays.get("format")) != FORMAT:
            raise InputError(f"{path} is not a calibration. Make one with `testbed calibrate`.")
        try:
            if int(arrays["version"]) > VERSION:
                raise InputError(
                    f"{path} is in version {arrays['version']} of the format, newer than this release. Upgrade."
                )
            return cls._from_arrays(arrays)
        except InputError:
            raise
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Calibrate again.") from error

    @classmethod
    def _from_arrays(cls, arrays: dict[str, Any]) -> "Calibration":
        about = json.loads(str(arrays["about"]))
        elements = int(about["elements"])
        for name, array in arrays.items():
            square = name == "interference" or name.startswith("taps_")
            if (square and array.shape[-2:] != (elements, elements)) or (
                array.dtype.kind in "fc" and not np.isfinite(array).all()
            ):
                raise ValueError(f"{name} has the wrong shape, or holds NaN")
        statistics = None
        if "interference" in arrays:
            groups = tuple(
                GroupStatistics(int(users), arrays[f"taps_{index}"]) for index, users in enumerate(arrays["users"])
            )
            fading = _FADINGS[about["fading"].pop("model")](**about["fading"]) if "fading" in about else None
            floor, amplitude, cut = (float(arrays[name]) for name in ("noise_floor", "pilot_amplitude", "rank_cut"))
            statistics = Statistics(groups, arrays["interference"], floor, amplitude, fading, cut)
        return cls(
            elements=elements,
            geometry=Geometry(arrays["positions_m"], float(arrays["carrier_hz"])) if "positions_m" in arrays else None,
            settings=about["settings"],
            errors=ArrayErrors(arrays["response"], arrays["chain_delays"]) if "response" in arrays else None,
            statistics=statistics,
            warnings=tuple(about["warnings"]),
        )


def fading_fields(fading: GaussMarkovFading | SmoothFading) -> dict[str, Any]:
    name = next(name for name, kind in _FADINGS.items() if isinstance(fading, kind))
    return {"model": name} | {key: float(value) for key, value in asdict(fading).items()}
