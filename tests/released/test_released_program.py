import hashlib
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
SLOW = pytest.mark.slow
DIGESTS = {"5760699": "3199f45925d189b3", "aa33d6c": "dba96db87521ac72", "a8396f0": "54dffdc268b2afde"}


def program(commit):
    return Path(__file__).with_name(f"program_{commit}.py")


@pytest.mark.parametrize(
    ("commit", "part"),
    [
        *(("5760699", part) for part in ("keys", "running", "calibrating", "plugging_in")),
        pytest.param("5760699", "flags", marks=SLOW),
        *(("aa33d6c", part) for part in ("keys", "following", "stepping", "on_arrays", "plugging_in")),
        *(("a8396f0", part) for part in ("keys", "on_arrays", "without_pilot")),
        *(pytest.param("a8396f0", part, marks=SLOW) for part in ("following", "comparing", "console")),
        pytest.param("a8396f0", "fixtures", marks=[SLOW, pytest.mark.libiio]),
        *(pytest.param(commit, "commands", marks=SLOW) for commit in DIGESTS),
        *(pytest.param(commit, "kits", marks=[SLOW, pytest.mark.libiio]) for commit in ("5760699", "aa33d6c")),
    ],
)
def test_program_written_for_a_release_still_runs(commit, part):
    done = subprocess.run([sys.executable, program(commit), part], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("commit", DIGESTS)
def test_that_program_was_not_edited(commit):
    assert hashlib.sha256(program(commit).read_bytes()).hexdigest()[:16] == DIGESTS[commit]
