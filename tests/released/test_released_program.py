"""Programs that follow the last release's docs. They change only by an upgrade step that CHANGELOG.md gives."""

import subprocess
import sys
from pathlib import Path

import pytest

PARTS = {
    "statistics": "keys running calibrating plugging_in flags commands kits",
    "following": "keys following stepping on_arrays plugging_in commands kits",
    "comparing": "keys on_arrays without_pilot following comparing console commands fixtures",
    "soundings": "on_arrays files",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "part"),
    [
        pytest.param(name, part, marks=[pytest.mark.libiio] * (part in ("kits", "fixtures")))
        for name, parts in PARTS.items()
        for part in parts.split()
    ],
)
def test_program_written_for_the_release_still_runs(name, part):
    program = Path(__file__).with_name(f"program_{name}.py")
    done = subprocess.run([sys.executable, program, part], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
