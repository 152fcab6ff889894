from pathlib import Path

import numpy as np
import pytest

from drivers import Geometry, InputError, WeightLimits
from tests.support import sector

POSITIONS = [[0, 0, 0], [0, 0.0625, 0], [0.01, 0.125, -0.5]]
CLEAN = "x,y,z\n0,0,0\n0,0.0625,0\n0.01,0.125,-0.5\n"


def test_element_at_half_a_wavelength_leads_by_90_degrees_for_a_source_at_30():
    np.testing.assert_allclose(Geometry.line(2).steering(30)[:, 0], [1, 1j], atol=1e-12)


def test_upper_row_of_a_grid_leads_for_a_source_above():
    np.testing.assert_allclose(Geometry.grid(2, 2).steering(0, 30)[:, 0], [1, 1, 1j, 1j], atol=1e-12)


@pytest.mark.parametrize("edges", [(-1, 1), (20, 70), (12, 12)])
def test_sector_covariance_is_the_mean_over_its_rays(edges):
    np.testing.assert_allclose(Geometry.line(24).sector_covariance(edges), sector(24, *edges), atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").encode(),
        f"Ceiling array, room 2\n\n{CLEAN.upper()}\n,,\n".encode(),
        CLEAN.partition("\n")[2].encode(),
        b"name,x,y,z,note\nA1,0,0,0,ok\nA2,0,0.0625,0,ok\nA3,0.01,0.125,-0.5,loose\n",
        b"z (mm),x (cm),y\n0,0,0\n0,0,0.0625\n-500,1,0.125\n",
    ],
)
def test_positions_read_alike_however_they_were_saved(data):
    Path("positions.csv").write_bytes(data)
    np.testing.assert_allclose(Geometry.from_csv("positions.csv", 1e9).positions_m, POSITIONS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z\n0,0,0\n0,abc,0\n", "line 3 has 'abc'"),
        ("0,0,0\n0,1\n", "line 2 has 2 values"),
        ("x,y,z\n0,0,0,5,1,0\n0,0,1,5,1,0\n", "decimal"),
        ("x (ft),y,z\n0,0,0\n", "'ft'"),
        ("", "no numbers"),
        ("x,y,z\nn/a,0,0\n0,1,0\n", "line 2 has 'n/a'"),
        ("x,y,z\n#DIV/0!,0,0\n0,1,0\n", "line 2 has '#DIV/0!'"),
        ("x,y,z\n0,(0.5),0\n0,1,0\n", "line 2 has"),
    ],
)
def test_doubtful_positions_are_refused_with_the_cause(text, cause):
    Path("positions.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        Geometry.from_csv("positions.csv", 1e9)


def test_weights_are_scaled_to_full_gain_and_put_on_the_grid():
    limits = WeightLimits(np.array([0, 0, 1, 1]), phase_steps=4, gain_levels=np.array([0, 0.5, 1]))
    asked = np.array([[4, 9], [2.2j + 0.3, 9], [9, -0.1], [9, 0.01]])
    np.testing.assert_allclose(limits.realise(asked), [[1, 0], [0.5j, 0], [0, -1], [0, 0]], atol=1e-12)


def test_phase_only_weights_keep_their_phases():
    np.testing.assert_allclose(
        WeightLimits(phase_only=True).realise(np.array([[3j], [-0.1]])), [[1j], [-1]], atol=1e-12
    )
