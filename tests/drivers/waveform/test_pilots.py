from pathlib import Path

import numpy as np
import pytest

from drivers import InputError
from drivers.waveform.modulation import Constellation
from drivers.waveform.pilots import Pilots, kasami_codes, read_codes, zadoff_chu_codes
from tests.support import kasami


@pytest.mark.parametrize("users", [1, 2, 8])
def test_users_take_the_last_kasami_codes(users):
    np.testing.assert_array_equal(kasami_codes(users), kasami()[:, -users:])


def test_symbols_before_the_first_are_the_codes_last():
    assert Pilots(np.arange(1.0, 6)[:, None]).delayed(0, 2, 3)[:, 0].tolist() == [[1, 5, 4], [2, 1, 5]]


def test_zadoff_chu_codes_are_flat_in_time_and_frequency():
    codes = zadoff_chu_codes(3, 63)
    np.testing.assert_allclose(abs(codes), 1)
    np.testing.assert_allclose(abs(np.fft.fft(codes, axis=0)), np.sqrt(63))


@pytest.mark.parametrize("text", ["1,1\n-1,1\n1,-1\n", "a;b\r\n0;0\r\n1;0\r\n0;1\r\n", "2 -2 2\n1+0i 1 -1\n"])
def test_own_pilots_may_be_signs_or_bits_in_columns_or_rows(text):
    Path("pilots.csv").write_text(text)
    np.testing.assert_array_equal(read_codes(Path("pilots.csv"), 2), [[1, 1], [-1, 1], [1, -1]])


def test_too_many_users_for_kasami_names_the_way_out():
    with pytest.raises(InputError, match="zadoff-chu"):
        kasami_codes(9)


def test_scrambled_groups_do_not_correlate():
    first, second = (Pilots(kasami_codes(1), group).symbols(0, 20_000)[:, 0] for group in (0, 1))
    assert abs(np.vdot(first, second)) < 4 * np.sqrt(20_000)


@pytest.mark.parametrize("name", ["qpsk", "16qam", "64qam"])
def test_constellation_has_unit_power_and_neighbours_one_bit_apart(name):
    constellation = Constellation(name)
    indices = np.arange(1 << constellation.bits)
    points = constellation.points(indices)
    distances = abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    assert set(constellation.bit_errors(first, second)) == {1}
