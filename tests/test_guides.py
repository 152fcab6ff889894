"""Each guide's files and commands as written, from a wheel that is installed outside the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.posix, pytest.mark.libiio]


def shell(command, environment):
    done = subprocess.run(["bash", "-ec", command], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment with the wheel. It borrows the dependencies, but not the link to the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PYTEST"))}
    # pip reads this variable the other way round: 0 builds with what is installed.
    environment |= {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PATH": f"{folder}/bin:{os.environ['PATH']}"}
    shell(f"cd {folder}; {sys.executable} -m venv --without-pip .", environment)
    (next(folder.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shell(f"cd {folder}; python -m pip wheel --no-deps {ROOT}; python -m pip install -I --no-deps *.whl", environment)
    assert shell("cd /; python -c 'import testbed; print(testbed.__file__)'", environment).startswith(str(folder))
    return environment


@pytest.mark.parametrize("guide", sorted((ROOT / "docs/guides").glob("*.md")), ids=lambda guide: guide.stem)
def test_guide_runs_as_written(guide, installed):
    printed = ""
    for language, text in re.findall(r"```(\w+)\n(.*?)```", guide.read_text(), re.DOTALL):
        if named := re.match(r"# file: (.*)", text):
            Path(named[1]).parent.mkdir(exist_ok=True)
            Path(named[1]).write_text(text)
        elif language == "sh":
            printed += shell(text, installed)
    assert printed and "failed" not in printed.lower()
    if guide.stem == "own-tracker":
        assert "| hall | lms |" in Path("study/table.md").read_text()
    if guide.stem == "over-the-air":
        assert "has the lowest held-out error" in printed and "True error" not in Path("study/table.md").read_text()
        assert float(re.search(r"Bearing error +([\d.]+)° rms", printed)[1]) < 3 and Path("walk.h5").exists()
    if guide.stem == "phaser":
        assert "Highest sidelobe" in Path("pattern.npz.html").read_text() and "uncalibrated" not in printed
    if guide.stem == "recording":
        assert re.search(r"\b(25\.[0-2]|24\.[89])\d*°", printed)
    if guide.stem == "ofdm":
        assert "a path from 20° at 0 ns" in printed and re.search(r"a path from -3[456]° at 1(49|50|51) ns", printed)
