import hashlib
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("program_5760699.py")
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "part",
    [
        *("keys", "running", "calibrating", "plugging_in"),
        pytest.param("commands", marks=SLOW),
        pytest.param("flags", marks=SLOW),
        pytest.param("kits", marks=[SLOW, pytest.mark.libiio]),
    ],
)
def test_program_written_for_the_first_release_still_runs(part):
    done = subprocess.run([sys.executable, PROGRAM, part], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_that_program_was_not_edited():
    assert hashlib.sha256(PROGRAM.read_bytes()).hexdigest()[:16] == "3199f45925d189b3"
