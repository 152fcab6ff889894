"""A report says what happened, and draws only that."""

import re
from pathlib import Path

import numpy as np
import pytest

import testbed
from tests.plain_radio import PlainRadio

BRIEF = {"tracker.duration_s": 0.05, "array.elements": 16}
STANDING = [(20, 0), (-30, 0), (45, 0), (-5, 0), (60, 0), (-55, -90)]


def labels(figure):
    return [each.get_text() for legend in figure.legends for each in legend.get_texts()]


def test_report_and_terminal_open_with_the_verdict_and_fold_the_rest_away(cli):
    shown = cli("run", "hall", "--set", "tracker.duration_s=0.05", "--out", "run").out
    assert re.match(r"walker was found within [\d.]+ s and followed to the end\.", shown)
    top, _, rest = Path("run/report.html").read_text().partition("<img")
    assert shown.splitlines()[0] in top and top.count("<tr>") <= 5 and "Lower is better" in top
    assert 'class="verdict"' in top and "Frames" in rest.partition("<details>")[2]


def test_lost_user_is_in_the_verdict_and_marked():
    result = testbed.run(PlainRadio(heard_until=60).scene(150))
    assert re.search(r'verdict troubled"><p>user was lost once and not found again', result.report())
    assert "user lost" in labels(result.figures()["error"])


def test_outage_is_shaded_and_no_line_crosses_it():
    result = testbed.run(
        "room-walking", {"link.snr_db": 0, "group.0.shadow_s": [1, 2], "room.reflection": 0, "tracker.duration_s": 3}
    )
    for name in ("directions", "error"):
        figure = result.figures()[name]
        assert "no data" in labels(figure)
        for line in (each for each in figure.axes[0].lines if each.get_linestyle() != "None"):
            times, values = line.get_xdata(), line.get_ydata()
            assert not ((times[:-1] < 1.5) & (times[1:] > 1.5) & np.isfinite(values[:-1] + values[1:])).any()


def test_empty_panels_are_left_out():
    assert len(testbed.run("hall", BRIEF | {"tracker.model": "omp"}).figures()["error"].axes) == 1
    figures = testbed.run("hall", BRIEF | {"tracker.beams": "full"}).figures()
    assert "beams" not in figures and "beams" not in labels(figures["directions"])


def test_each_of_six_users_has_a_name_and_a_colour_and_a_silent_one_no_peak():
    groups = [
        {
            "name": f"u{number}",
            "track": True,
            "route_m": [[50 + 40 * np.cos(angle), 50 + 40 * np.sin(angle), 50]],
            "power_db": power_db,
        }
        for number, (angle, power_db) in enumerate((np.radians(each), power_db) for each, power_db in STANDING)
    ]
    scene = {
        "array": {"elements": 16},
        "frontend": {"chains": 12, "sample_rate_hz": 15.36e6, "carrier_hz": 3.5e9},
        "room": {"size_m": [100] * 3, "array_m": [50] * 3, "reflection": 0},
        "link": {"pilots": "srs", "snr_db": 20},
        "tracker": {"duration_s": 0.3},
    }
    result = testbed.run(scene | {"group": groups})
    assert "u5 was never found." in result.report() and "The other 5 users were followed" in result.report()
    figures = result.figures()
    assert [axes.get_title() for axes in figures["delays"].axes[:-1]] == [f"u{each} at the end" for each in range(5)]
    for name, count in (("directions", 6), ("error", 6), ("beams", 5), ("room", 6)):
        colours = {
            line.get_label()[:2]: line.get_color() for line in figures[name].axes[0].lines if line.get_label()[0] == "u"
        }
        assert len(colours) == len(set(colours.values())) == count and colours["u1"] == "#e69f00"


def test_harmless_note_is_no_warning(cli):
    shown = cli(
        "run", "hall", "--set", "tracker.duration_s=0.05", "--set", "array.spacing=1.5", "--set", "array.elements=16"
    )
    assert "Note:" in shown.err and "Warning" not in shown.err


def test_comparison_names_its_winner_from_paired_differences(cli):
    brief = [f"--set={key}={value}" for key, value in BRIEF.items()]
    shown = cli(
        "compare", "hall", "--tracker", "follow,sweep", "--trials", 3, "--workers", 0, *brief, "--out", "study"
    ).out
    runs = [
        [testbed.run("hall", BRIEF | {"seed": seed, "tracker.model": model}).summary["nmse_db"] for seed in (1, 2, 3)]
        for model in ("sweep", "follow")
    ]
    apart = np.subtract(*runs)
    reach = 4.303 * apart.std(ddof=1) / np.sqrt(3)  # Student's t for two degrees of freedom
    said = re.search(r"follow has the lowest true error.* ([\d.]+) dB better than sweep \(95%: (\S+) to (\S+)\)", shown)
    assert list(map(float, said.groups())) == pytest.approx(apart.mean() + np.array([0, -reach, reach]), abs=0.06)
    assert said[0] in Path("study/report.html").read_text() and "study/report.html" in shown


def test_sweep_prints_its_scores_and_shows_a_run_that_lost_its_user(cli):
    over = ["--over", "group.0.shadow_s=[8,9],[1,9]", "--set", "link.snr_db=0", "--set", "room.reflection=0"]
    shown = cli("sweep", "room-walking", *over, "--set", "tracker.duration_s=2", "--workers", 0, "--out", "study").out
    assert "[8, 9] has the lowest true error" in shown and shown.count("lost a user") == 1
    assert "results.csv" in shown and "lost a user" in Path("study/report.html").read_text()
