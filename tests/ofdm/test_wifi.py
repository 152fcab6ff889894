"""Wi-Fi packets in recordings."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import resample

import testbed
from drivers import InputError
from tests.ofdm.signals import mismatch_db, received, response, run, through, wifi_packet
from tests.support import SHARED, gaussian

OFDM, PATHS = SHARED / "data/ofdm", [(1, 25, 0.0), (0.5j, -30, 70e-9)]


def packets(random, megahertz, count=10, snr_db=25):
    """Return packets at uneven times, each with a frequency offset of its own, and where each begins."""
    parts = []
    for _ in range(count):
        sent = np.pad(wifi_packet(random, megahertz), (random.integers(10, 100 * megahertz), 60))
        heard = through(sent * random.uniform(0.5, 1), PATHS, megahertz * 1e6, 4)
        parts.append(
            (received(random, heard, megahertz * 1e6, random.uniform(-200e3, 200e3), snr_db), np.argmax(sent != 0))
        )
    edges = np.cumsum([0, *(len(each) for each, _ in parts)])
    return np.vstack([each for each, _ in parts]), edges[:-1] + [first for _, first in parts]


@pytest.mark.parametrize("megahertz", [20, 40, 80])
def test_every_packet_gives_a_sounding_at_its_own_time(megahertz):
    samples, firsts = packets(np.random.default_rng(megahertz), megahertz)
    result = run(samples + 0.05, megahertz * 1e6, "wifi")
    assert np.diff(result.time_s) == pytest.approx(np.diff(firsts) / megahertz / 1e6, abs=1e-7)
    true = response(PATHS, result.subcarriers_hz, 4)
    assert len(true) == 52 * megahertz // 20
    assert mismatch_db(result.frequency_response()[-1, 0], true, result.subcarriers_hz) < -25
    assert result.path_azimuth_deg[-1, 0] == pytest.approx([25, -30], abs=1) and not result.summary["warnings"]
    assert result.path_delay_s[-1, 0] == pytest.approx([0, 70e-9], abs=3e-9)


@pytest.mark.parametrize("rate_hz", [25e6, 30.72e6])
def test_any_sample_rate_will_do(rate_hz):
    samples = packets(np.random.default_rng(1), 20)[0]
    samples = samples[: len(samples) // 500 * 500]
    result = run(resample(samples, round(len(samples) * rate_hz / 20e6)), rate_hz, "wifi")
    assert len(result.symbol) == 10 and result.summary["azimuth_deg"] == pytest.approx(25, abs=1)


def test_packets_are_found_at_a_low_snr():
    assert len(run(packets(np.random.default_rng(2), 20, 20, snr_db=7)[0], 20e6, "wifi").symbol) >= 19


@pytest.mark.parametrize("kind", ["tone bursts", "mirrored", "other width"])
def test_no_sounding_is_made_of_another_signal(kind):
    random, times = np.random.default_rng(0), np.arange(30_000)[:, None]
    samples = {
        "tone bursts": np.exp(0.7j * times) * (times // 170 % 3 == 0) + 0.03 * gaussian(random, 30_000, 4),
        "mirrored": packets(random, 20)[0].conj(),
        "other width": packets(random, 40)[0],
    }[kind]
    with pytest.raises(InputError, match="no Wi-Fi packet was found"):
        run(samples, 20e6, "wifi")


@pytest.mark.shared_data
def test_measured_packets_give_their_authors_estimates_and_the_same_bearing_as_those():
    scene = {"array": {"elements": 4}, "group": [{"track": True}]}
    frontend = {"driver": "recording", "path": str(OFDM / "wifi/iitp-samples.mat"), "axes": "sample,antenna,packet"}
    result = testbed.run(scene | {"frontend": frontend | {"sample_rate_hz": 80e6}, "link": {"pilots": "wifi"}})
    theirs, offsets_hz = loadmat(OFDM / "csi/iitp-csi.mat")["csi"], 312.5e3 * np.r_[-122:-1, 2:123]
    theirs = theirs[np.isin(offsets_hz, result.subcarriers_hz)].transpose(2, 0, 1)
    pairs = zip(result.frequency_response()[:, 0], theirs, strict=True)
    assert max(mismatch_db(*pair, result.subcarriers_hz) for pair in pairs) < -25
    from_csi = testbed.run(scene | {"frontend": {"driver": "csi", "path": str(OFDM / "csi/iitp-csi.mat")}})
    assert result.summary["azimuth_deg"] == pytest.approx(from_csi.summary["azimuth_deg"], abs=1)


@pytest.mark.shared_data
def test_packets_of_a_measured_single_channel_are_found():
    frontend = {"driver": "recording", "path": str(OFDM / "wifi/openofdm.cs16"), "channels": 1, "sample_rate_hz": 20e6}
    result = testbed.run({"frontend": frontend, "link": {"pilots": "wifi"}, "group": [{"track": True}]})
    # Its 25 packets come from two stations, whose crystals are 14 kHz apart.
    assert 12 <= len(result.symbol) <= 13 and "Another sender" in result.summary["warnings"][0]
