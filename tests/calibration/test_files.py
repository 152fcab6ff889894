import json
import os
import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration import Calibration
from calibration.vendor import parse_numbers
from drivers import InputError
from testbed import calibrate_statistics, run
from tests.support import SHARED, small


@pytest.fixture(scope="module")
def calibration():
    return calibrate_statistics(small(), {"calibration.rounds": 30})


def test_file_opens_with_numpy_alone(calibration):
    calibration.save("air.npz")
    with np.load("air.npz", allow_pickle=False) as arrays:
        assert arrays["version"] == 1
        assert json.loads(str(arrays["about"]))["settings"]["driver"] == "sim"
        np.testing.assert_array_equal(arrays["taps_0"], calibration.statistics.groups[0].taps)


def test_failed_save_leaves_the_old_file_whole(calibration, monkeypatch):
    Path("air.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        calibration.save("air.npz")
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("air.npz", "old")]


@pytest.mark.parametrize(
    ("array", "cause"), [({"elements": 10}, "for 12 elements"), ({"spacing": 0.4}, "another geometry")]
)
def test_use_on_another_array_is_an_error(calibration, array, cause):
    calibration.save("air.npz")
    with pytest.raises(InputError, match=cause):
        run(small(array=array), {"statistics.file": "air.npz"})


def test_use_at_another_carrier_is_a_warning(calibration):
    calibration.save("air.npz")
    warnings = run(small(frontend={"carrier_hz": 2.41e9}), {"statistics.file": "air.npz"}).summary["warnings"]
    assert any("carrier_hz = 2400000000.0, but now it is 2410000000.0" in each for each in warnings)


def test_newer_version_asks_for_an_upgrade():
    np.savez("future.npz", format="beamspace-calibration", version=2)
    with pytest.raises(InputError, match="Upgrade"):
        Calibration.load("future.npz")


@given(
    st.lists(st.floats(-1e6, 1e6), max_size=8), st.integers(0, 5), st.sampled_from([float, np.float64, int, np.int64])
)
def test_pickled_numbers_are_read_in_every_protocol(values, protocol, kind):
    values = [kind(each) for each in values]
    assert parse_numbers(pickle.dumps(values, protocol), "file").tolist() == values


@given(st.dictionaries(st.integers(0, 300), st.integers(0, 255), max_size=4))
def test_damaged_pickle_gives_an_error_or_finite_numbers(changes):
    data = bytearray(pickle.dumps([np.float64(0.5), 3, np.float64(2)]))
    for place, value in changes.items():
        data[place % len(data)] = value
    with suppress(InputError):
        assert np.isfinite(parse_numbers(bytes(data), "file")).all()


def test_what_a_pickle_names_is_never_run(cli):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    Path("kit").mkdir()
    Path("kit/gain_cal_val.pkl").write_bytes(pickle.dumps([Trap()]))
    assert "Nothing in it was run" in cli("inspect", "kit", status=2).err
    assert not Path("sprung").exists()


def test_vendors_corrections_are_the_inverse_of_the_errors():
    Path("kit").mkdir()
    Path("kit/gain_cal_val.pkl").write_bytes(pickle.dumps([1.0, 0.5, 1, 1, 1, 1, 1, 1]))
    Path("kit/phase_cal_val.pkl").write_bytes(pickle.dumps([0, 90.0, 0, 0, 0, 0, 0, 0]))
    response = Calibration.load("kit").errors.response
    assert response[1] / response[0] == pytest.approx(-2j)


@pytest.mark.shared_data
@pytest.mark.parametrize("kit", ["kit-a", "kit-b", "kit-c"])
def test_real_kits_pickles_open(cli, kit):
    folder = SHARED / "data/phaser-calibration"
    values, fields = json.loads((folder / "values.json").read_text()), cli("inspect", folder / kit, "--json").json
    gains = np.array(values[f"{kit}/gain_cal_val.pkl"])
    assert fields["gain"] == pytest.approx(gains / gains.max())
    assert fields["phase_deg"] == values[f"{kit}/phase_cal_val.pkl"]
