"""Measuring an array's pattern, reading one, and tracking with it."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import testbed
from drivers import InputError
from testbed.assembly.patterns import patterned
from testbed.report.pattern import PatternReport
from tests.plain_radio import PlainRadio
from tests.support import db, saved, small

ANGLES = np.arange(-60, 61, 5.0)
UNEVEN = {"impairments.element_pattern_db": 1.5, "impairments.element_phase_deg": 60, "impairments.coupling_db": -12}


def misfit_db(ours, true):
    return db(
        np.mean(1 - abs(np.vecdot(ours, true)) ** 2 / np.sum(abs(ours) ** 2, 1) / np.sum(abs(true) ** 2, 1)) + 1e-12
    )


def table_of(radio, angles=ANGLES):
    """As a chamber gives it, with a phase of its own in each row."""
    return np.array([radio.response(each) * np.exp(1j * each**2) for each in angles])


def bearing_errors(radio, result):
    late = slice(len(result.symbol) // 5, None)
    return result.path_azimuth_deg[late, 0, 0] - radio.true_azimuth_deg(result.symbol[late]), late


def test_measured_pattern_is_the_arrays_and_mends_its_bearings():
    radio = PlainRadio(rough=True)
    testbed.calibrate_pattern(radio.scene(), azimuths_deg=ANGLES, turn=radio.turn).save("pattern.npz")
    with np.load("pattern.npz") as stored:
        assert misfit_db(stored["response"], table_of(radio)) < -28 and stored["version"] == 1
    radio.azimuth_deg, radio.turning_deg = 12, 0.2
    result = testbed.run(radio.scene(150), {"array.pattern": "pattern.npz"})
    assert np.sqrt(np.mean(bearing_errors(radio, result)[0] ** 2)) < 0.4 and radio.error_db(result) < -22


@pytest.mark.parametrize("form", ["npz", "mat", "complex.csv", "polar.csv"])
def test_chambers_table_gives_the_steering_vectors_between_its_rows(form):
    radio, path = PlainRadio(rough=True), Path(f"chamber.{form}")
    response = table_of(radio)
    if form == "npz":
        np.savez(path, azimuth_deg=ANGLES[::-1], response=response[::-1])
    elif form == "mat":
        savemat(path, {"azimuth_deg": ANGLES, "response": response.T})
    elif form == "complex.csv":
        path.write_text(
            "\n".join(
                ",".join([f"{angle}", *(f"{each:.5f}" for each in row)])
                for angle, row in zip(ANGLES, response, strict=True)
            )
        )
    else:
        names = ["Angle (deg)", *(f"Gain {n} (dB)" for n in range(8)), *(f"Phase {n} (deg)" for n in range(8))]
        rows = np.column_stack([ANGLES, db(abs(response) ** 2), np.angle(response, deg=True)]).round(3).astype(str)
        path.write_text("\r\n".join(";".join(row).replace(".", ",") for row in [names, *rows]), encoding="utf-8-sig")
    geometry, between = testbed.run(radio.scene(3), {"array.pattern": str(path)}).geometry, ANGLES[:-1] + 2.5
    assert misfit_db(geometry.steering(between).T, table_of(radio, between)) < -40


@pytest.mark.parametrize(
    ("angles", "elements", "cause"),
    [(ANGLES[::5], 8, "too coarse"), (ANGLES, 7, "for 7 elements"), (np.radians(ANGLES), 8, "radians")],
)
def test_table_that_cannot_serve_is_refused_with_the_cause(angles, elements, cause):
    radio = PlainRadio(rough=True)
    np.savez("table.npz", azimuth_deg=angles, response=table_of(radio, angles)[:, :elements])
    with pytest.raises(InputError, match=cause):
        testbed.run(radio.scene(3), {"array.pattern": "table.npz"})


def test_damaged_table_is_named():
    np.savez("table.npz", azimuth_deg=ANGLES, response=table_of(PlainRadio()))
    Path("table.npz").write_bytes(Path("table.npz").read_bytes()[:900])
    with pytest.raises(InputError, match=r"table\.npz"):
        testbed.run(PlainRadio().scene(3), {"array.pattern": "table.npz"})


def test_no_bearing_is_given_outside_the_measured_angles():
    radio, angles = PlainRadio(turning_deg=0.3), ANGLES[abs(ANGLES) <= 35]
    np.savez("table.npz", azimuth_deg=angles, response=table_of(radio, angles))
    result = testbed.run(radio.scene(), {"array.pattern": "table.npz"})
    true, bearings = radio.true_azimuth_deg(result.symbol), result.path_azimuth_deg[:, 0, 0]
    assert np.isnan(bearings[true > 37]).all() and np.isfinite(bearings[(true > 26) & (true < 33)]).all()


def test_interrupted_measurement_keeps_its_angles():
    radio = PlainRadio()

    def turn(azimuth_deg):
        if azimuth_deg > -30:
            raise KeyboardInterrupt
        radio.turn(azimuth_deg)

    with pytest.raises(KeyboardInterrupt) as interrupted:
        testbed.calibrate_pattern(radio.scene(), azimuths_deg=ANGLES, turn=turn)
    assert interrupted.value.result.azimuth_deg.tolist() == ANGLES[:7].tolist()


def test_command_drives_a_turntable_and_reports_the_beams_of_a_perfect_line(cli):
    scene = saved(small(array={"elements": 8}, frontend={"chains": 2}))
    turn = f"{sys.executable} -c \"open('turned', 'a').write('{{}} ')\""
    beams = cli(
        "calibrate", "pattern", scene, "--azimuths", "-60:60:10", "--turn", turn, "--out", "p.npz", "--json"
    ).json
    assert Path("turned").read_text().split() == [str(each) for each in range(-60, 61, 10)]
    ahead = beams["beams"][1]["measured"]  # a line of 8 has a beam of 12.8°, and sidelobes of -12.8 dB
    assert [ahead["beamwidth_deg"], ahead["pointing_error_deg"], ahead["sidelobe_db"]] == pytest.approx(
        [12.8, 0, -12.8], abs=1
    )
    assert "Highest sidelobe" in Path("p.npz.html").read_text()


def test_main_lobe_is_told_from_a_grating_lobe_and_no_beam_leaves_its_plot():
    scene = small(array={"elements": 8, "spacing": 0.8}, frontend={"chains": 2}, impairments={"coupling_db": -9})
    measured = testbed.calibrate_pattern(scene, azimuths_deg=range(-70, 71, 4))
    report = PatternReport(measured, patterned(measured, 8, None, True))
    assert [beam["measured"]["pointing_error_deg"] for beam in report.beams()] == pytest.approx([0, 0, 0], abs=2)
    for axes in report.figures()["beams"].axes:
        assert max(line.get_ydata().max() for line in axes.lines) < axes.get_ylim()[1]


def test_deviation_covers_the_misfit_that_one_calibration_leaves():
    within = []
    for seed in range(5):
        radio = PlainRadio(seed, rough=True)
        radio.turn(0)
        testbed.calibrate_array(radio.scene()).save(f"array-{seed}.npz")
        radio.turn(25)
        result = testbed.run(radio.scene(), {"array.calibration": f"array-{seed}.npz"})
        errors, late = bearing_errors(radio, result)
        within.append(np.nanmedian(abs(errors) / result.path_azimuth_std_deg[late, 0, 0]))
    assert max(within) < 3 and np.median(within) > 0.2


@pytest.mark.libiio
def test_uncalibrated_kit_says_so_and_its_recording_is_mended_afterwards(cli):
    settings = UNEVEN | {"tracker.duration_s": 3}
    shown = cli(
        "run", "phaser-room", *(f"--set={key}={value}" for key, value in settings.items()), "--record", "--out", "run"
    )
    raw = testbed.Result.load("run")
    assert raw.summary["uncalibrated"] and np.isnan(raw.path_azimuth_std_deg).all() and "±" not in shown.out
    assert "uncalibrated" in raw.figures()["directions"].axes[0].get_ylabel()
    testbed.calibrate_array("phaser-room", settings).save("array.npz")
    testbed.calibrate_pattern("phaser-room", settings, azimuths_deg=np.arange(-50, 51, 10)).save("pattern.npz")
    calibrated, patterned = (
        testbed.replay("run", each).summary
        for each in ({"array.calibration": "array.npz"}, {"array.pattern": "pattern.npz"})
    )
    assert not patterned["uncalibrated"] and patterned["azimuth_std_deg"] > 0
    assert (
        patterned["direction_error_deg"] < 1.5
        and calibrated["direction_error_deg"] < 4 < raw.summary["direction_error_deg"]
    )
