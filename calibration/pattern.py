"""Each element's response at each azimuth: measuring it, and its file."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibration.elements import measure_response
from calibration.store import Calibration
from drivers.array.errors import ArrayErrors
from drivers.array.geometry import Geometry
from drivers.frontend import FrontEnd
from drivers.support.errors import InputError
from drivers.support.numerics import ComplexArray, RealArray
from drivers.support.writing import replacing
from drivers.waveform.pilots import Pilots

FORMAT, VERSION = "beamspace-pattern", 1
_TARGET_RAD = np.radians(1.5)  # coarser than a calibration's, since the fit averages over the angles


@dataclass(frozen=True, eq=False)
class MeasuredPattern:
    """Each row has a phase of its own. Its level follows the source's, so it holds only if that was steady."""

    azimuth_deg: RealArray
    response: ComplexArray  # (angles, elements)
    conditions: Calibration | None = None  # the array, the radio's settings, the delays between chains and warnings

    @classmethod
    def at_one_angle(cls, front_end: FrontEnd, pilots: Pilots | None, azimuth_deg: float) -> "MeasuredPattern":
        """Measure the first user of `pilots`, who must be in plain sight there."""
        found = measure_response(front_end, pilots, _TARGET_RAD)
        errors, capabilities = ArrayErrors(np.ones(len(found.gains), complex), found.delays), front_end.capabilities
        conditions = Calibration.measured_on(capabilities, errors=errors, warnings=capabilities.warnings)
        return cls(np.array([azimuth_deg], float), found.gains[None], conditions)

    @classmethod
    def joined(cls, parts: list["MeasuredPattern"], warnings: Iterable[str] = ()) -> "MeasuredPattern":
        """The delays between chains are those of the angle that was heard best."""
        parts = sorted(parts, key=lambda each: each.azimuth_deg[0])
        about = max(parts, key=lambda each: np.linalg.norm(each.response)).conditions
        about = about and replace(about, warnings=(*about.warnings, *warnings))
        return cls(np.hstack([each.azimuth_deg for each in parts]), np.vstack([each.response for each in parts]), about)

    @property
    def geometry(self) -> Geometry | None:
        return self.conditions.geometry if self.conditions else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.conditions.warnings if self.conditions else ()

    def save(self, path: str | Path) -> None:
        arrays: dict[str, Any] = {"azimuth_deg": self.azimuth_deg, "response": self.response}
        if (about := self.conditions) and about.errors:
            arrays["about"] = json.dumps({"settings": about.settings, "warnings": about.warnings})
            arrays["chain_delays"] = about.errors.chain_delays
        if geometry := self.geometry:
            arrays |= {"positions_m": geometry.positions_m, "carrier_hz": geometry.carrier_hz}
        with replacing(Path(path)) as file:
            np.savez(file, format=FORMAT, version=VERSION, **arrays)

    def with_conditions_in(self, arrays: dict[str, Any]) -> "MeasuredPattern":
        """Return it with what a file of our own says besides the table."""
        if int(arrays["version"]) > VERSION:
            raise InputError(f"it is in version {arrays['version']} of the format, newer than this release. Upgrade.")
        if "about" not in arrays:
            return self
        about, elements = json.loads(str(arrays["about"])), self.response.shape[1]
        conditions = Calibration(
            elements=elements,
            geometry=Geometry(arrays["positions_m"], float(arrays["carrier_hz"])) if "positions_m" in arrays else None,
            settings=about["settings"],
            errors=ArrayErrors(np.ones(elements, complex), arrays["chain_delays"]),
            warnings=tuple(about["warnings"]),
        )
        return replace(self, conditions=conditions)
