from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import RadioError
from drivers.iq.heimdall import parse_header
from testbed import RunFailed, run
from tests.stand_ins import heimdall, heimdall_frame
from tests.support import array_capture, reference_scene

CAPTURE, CHANNEL = array_capture(24_576)
PARTS = np.split(CAPTURE, 12)


def test_only_data_frames_in_sync_are_used_and_the_rest_are_gaps():
    frames = [heimdall_frame(part, index, overdrive=index == 11) for index, part in enumerate(PARTS)]
    frames[0] = heimdall_frame(PARTS[0][:0], 0, kind=1)
    frames[3] = heimdall_frame(100 * PARTS[3] * [1, -1, 1, -1, 1], 3, kind=3)
    frames[6] = heimdall_frame(100 * PARTS[6] * [1, -1, 1, -1, 1], 6, in_sync=False)
    del frames[8]
    with heimdall(frames) as address:
        result = run(reference_scene(driver="kraken", address=address), {"tracker.symbols": 8 * 2048})
    assert (result.summary["gaps"], result.summary["symbols_missed"]) == (3, 3 * 2048)
    assert result.summary["frames_clipped"] > 0
    assert result.summary["real_time_share"] == pytest.approx(min(result.summary["symbols_per_s"] / 1.2e6, 1))
    np.testing.assert_allclose(result.channel[20:, 0, 0] - CHANNEL, 0, atol=0.05)


def test_server_that_goes_away_ends_the_run_with_its_results():
    frames = [heimdall_frame(part, index) for index, part in enumerate(PARTS)]
    with heimdall(frames) as address, pytest.raises(RunFailed, match="Lost Heimdall") as failed:
        run(reference_scene(driver="kraken", address=address), {"tracker.symbols": 10**6})
    assert failed.value.result.summary["symbols"] == len(CAPTURE)


def test_header_fields_sit_where_the_firmware_puts_them():
    header = parse_header(heimdall_frame(PARTS[0], 77)[:1024])
    assert (header.channels, header.samples, header.index) == (5, 2048, 77)
    assert (header.carrier_hz, header.sample_rate_hz) == (433e6, 1.2e6)


@given(st.dictionaries(st.sampled_from([0, 4, 28, 30, 64, 66, 67, 100, 236]), st.integers(0, 255)))
def test_any_header_is_refused_or_asks_for_a_bounded_payload(changes):
    data = bytearray(heimdall_frame(PARTS[0], 0)[:1024])
    for place, value in changes.items():
        data[place] = value
    with suppress(RadioError):
        assert parse_header(bytes(data)).payload_bytes <= 1 << 28


def test_calibration_and_dummy_frames_count_by_their_own_length():
    frames = [heimdall_frame(PARTS[index], index, block=4 * index) for index in range(3)]
    frames.append(heimdall_frame(PARTS[0][:0], 3, kind=1, block=9))
    frames.append(heimdall_frame(PARTS[0][:600], 4, kind=3, rate_hz=2_400_000, block=10))
    frames += [heimdall_frame(PARTS[index], index, block=4 * index - 6) for index in range(5, 12)]
    with heimdall(frames) as address:
        summary = run(reference_scene(driver="kraken", address=address), {"tracker.symbols": 9 * 2048}).summary
    assert (summary["gaps"], summary["symbols_missed"]) == (1, 2048 // 4 + 600 // 2)


def test_retuning_ends_the_run_with_the_cause():
    frames = [
        heimdall_frame(part, index, carrier_hz=433_000_000 + (index > 9) * 10**6) for index, part in enumerate(PARTS)
    ]
    with heimdall(frames) as address, pytest.raises(RunFailed, match="retuned from 433 to 434 MHz") as failed:
        run(reference_scene(driver="kraken", address=address), {"tracker.symbols": 10**6})
    assert failed.value.result.summary["symbols"] == 10 * 2048
