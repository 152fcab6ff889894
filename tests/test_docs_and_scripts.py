"""The manual and the example scripts, run as a user would."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import calibration
import drivers
import testbed
from testbed.experiment.loading import table_of
from testbed.experiment.schema import Experiment
from tests.support import ROOT, saved, small

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = {
    f"{page.name}-{number}": code
    for page in PAGES
    if page.parent.name != "guides"
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "README" not in name])
def test_example_holds_its_own_assertions(name):
    assert "assert" in EXAMPLES[name]
    exec(EXAMPLES[name], {})


def test_readme_example_shows_adaptive_beams_winning(capsys):
    exec(EXAMPLES["README.md-0"], {})
    *lines, shape = capsys.readouterr().out.splitlines()
    dft, geb, adaptive = (float(line.split()[1]) for line in lines)
    assert adaptive < min(dft, geb) - 10
    assert shape == "(2, 3, 100)"
    assert Path("error.png").exists()


def test_entry_points_plug_in_by_name_also_in_the_node(cli, monkeypatch):
    radio = EXAMPLES["python.md-2"].partition("testbed.register_driver")[0]
    Path("my_package.py").write_text(radio + EXAMPLES["python.md-1"].partition("testbed.register_beams")[0])
    declared = re.search(r"```toml\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
    Path("my_package-1.dist-info").mkdir()
    Path("my_package-1.dist-info/METADATA").write_text("Name: my-package\nVersion: 1\n")
    Path("my_package-1.dist-info/entry_points.txt").write_text(re.sub(r'project\.entry-points\.|"', "", declared))
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(drivers.registry.DRIVERS, "registered", {})
    monkeypatch.setattr("testbed.support.plugins.BEAM_DESIGNS.registered", {})
    frontend = {"driver": "my-radio", "options": {"chains": 3}}
    scene = small(frontend=frontend, tracker={"beams": "least-sure", "symbols": 100})
    assert cli("run", saved(scene), "--json").json["symbols"] == 100


def test_every_key_and_exported_name_is_in_the_manual():
    sections = dict(
        re.findall(r"## \[+(\w+)\]+\n(.*?)(?=\n## |\Z)", (ROOT / "docs/experiment.md").read_text(), re.DOTALL)
    )
    for name, field in Experiment.model_fields.items():
        if table := table_of(field.annotation):
            assert [key for key in table.model_fields if f"`{key}`" not in sections[name]] == []
    api = (ROOT / "docs/python.md").read_text()
    assert [name for each in (testbed, calibration, drivers) for name in each.__all__ if f"`{name}`" not in api] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.fixture
def script(monkeypatch, capsys):
    def call(name, scene):
        monkeypatch.setattr(sys, "argv", [name, str(saved(scene))])
        runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")
        return capsys.readouterr().out.splitlines()[-1]

    return call


def test_calibrate_and_track_ends_with_a_model_that_fits(script):
    scene = small(impairments={"element_phase_deg": 60}, link={"alpha": 0.9999}, calibration={"rounds": 60})
    error_db, nis = map(float, re.findall(r"-?\d+\.\d+", script("calibrate_and_track.py", scene)))
    assert error_db < -20
    assert nis == pytest.approx(1, abs=0.15)


def test_scan_azimuth_finds_the_interferer(script):
    assert script("scan_azimuth.py", small()) == "Strongest: -40"


def test_find_groups_tells_two_places_apart(script):
    scene = small(frontend={"chains": 4})
    scene["group"][1]["track"] = True
    assert script("find_groups.py", scene) == "Groups: [[0, 1], [2]]"


def test_figures_script_names_its_tables(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["figures.py", "--help"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "scripts/figures.py"), run_name="__main__")
    assert "tracking, arrays" in capsys.readouterr().out
