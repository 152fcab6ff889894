"""The file that `testbed doctor --report` writes and `testbed emulate --like` reads. docs/formats.md defines it."""

import json
import platform
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from drivers.driver import Finding
from drivers.support.errors import InputError, require
from drivers.support.files import read_text
from drivers.support.writing import write_text
from testbed.experiment.schema import Experiment
from testbed.loop.results import versions

_FORMAT, _VERSION = "beamspace-kit-report", 1
_ADDRESS = re.compile(
    r"\b(?:ip|usb|serial):[^\s\"\\]*[^\s\"\\.,;)]"  # libiio's
    r"|(?<![\w.])\d{1,3}(?:\.\d{1,3}){3}(?![\w.-]*\w)"
    r"|\b(?:[0-9a-f]{2}:){5}[0-9a-f]{2}\b",
    re.IGNORECASE,
)
_RADIO_KEYS = ("driver", "carrier_hz", "sample_rate_hz", "if_hz", "gain_db", "chain_map", "element_map", "emulate")


def write_report(path: Path, experiment: Experiment, contexts: dict[str, Any], findings: list[Finding]) -> None:
    report = {
        "format": _FORMAT,
        "version": _VERSION,
        "versions": versions() | {"system": f"{platform.system()} {platform.release()} {platform.machine()}"},
        "frontend": {key: getattr(experiment.frontend, key) for key in _RADIO_KEYS},
        "checks": [asdict(each) for each in findings],
        "contexts": contexts,
    }
    write_text(path, _ADDRESS.sub("ADDRESS", json.dumps(report, indent=1)) + "\n")


def read_report(path: Path) -> tuple[str, dict[str, Any], bool]:
    """Return the kit's driver, its contexts, and whether a gate was found closed."""
    text = read_text(path)
    try:
        report = json.loads(text)
        known, version = report["format"] == _FORMAT, int(report["version"])
        driver, contexts = str(report["frontend"]["driver"]), dict(report["contexts"])
        closed = any(dict(dict(each).get("measured", {})).get("closed") for each in report.get("checks", []))
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} was not written by `testbed doctor --report` ({error!r}).") from error
    require(known, f"{path} was not written by `testbed doctor --report`.")
    require(version <= _VERSION, f"{path} is in version {version} of the format, newer than this release. Upgrade.")
    return driver, contexts, closed
