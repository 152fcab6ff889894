"""A file that is not what it was taken for is opened as what it is, or its cause is named."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest

from drivers import InputError
from drivers.radios.recording.formats import Hints, open_recording
from tests.captures import as_integers, sigmf
from tests.support import gaussian, ray

COUNT = 6000


def capture(channels=4, cycles=None, degrees=20, seed=0):
    random = np.random.default_rng(seed)
    signal = gaussian(random, COUNT) if cycles is None else np.exp(2j * np.pi * cycles * np.arange(COUNT))
    return (0.1 * np.outer(signal, ray(channels, degrees)) + 0.03 * gaussian(random, COUNT, channels)).astype("<c8")


def opened(path, **hints):
    return open_recording([Path(path)], Hints(**hints))


def kraken_frame(samples, index, kind=0, carrier_hz=433_000_000):
    header = bytearray(1024)
    for offset, form, value in (
        *((0, "I", 0x2BF7B95A), (4, "I", kind), (28, "I", samples.shape[1]), (40, "Q", carrier_hz)),
        *(
            (56, "Q", 1_200_000),
            (64, "I", len(samples)),
            (84, "I", index),
            (100, "I", 32),
            (236, "I", 1),
            (240, "I", 1),
        ),
    ):
        struct.pack_into(f"<{form}", header, offset, value)
    return bytes(header) + samples.T.tobytes()


def test_kraken_frames_on_disk_keep_their_gaps_and_lose_what_is_not_data():
    parts = np.split(capture(5), 6)
    frames = [kraken_frame(part, index, kind=3 * (index == 2)) for index, part in enumerate(parts)]
    Path("a.iqf").write_bytes(b"".join(frames)[:-100])
    recording = opened("a.iqf")
    assert np.array_equal(recording.read(0, recording.samples), np.concatenate([*parts[:2], *parts[3:5]]))
    assert (recording.gaps, recording.sample_rate_hz, recording.carrier_hz) == ([(2000, 3000)], 1.2e6, 433e6)
    assert "truncated" in recording.warnings[0] and "calibration" in recording.warnings[1]


def test_kraken_frames_end_where_the_radio_was_retuned():
    first, second = np.split(capture(), 2)
    Path("a.bin").write_bytes(kraken_frame(first, 0) + kraken_frame(second, 1, carrier_hz=868_000_000))
    recording = opened("a.bin", channels=4)
    assert recording.samples == 3000 and "868 MHz" in recording.warnings[0]


@pytest.mark.parametrize("length", [5000, 5001, 4096])
@pytest.mark.parametrize(("name", "dtype"), [("a.cs16", "<i2"), ("a.cf32", None), ("a.cu8", "u1")])
def test_a_header_of_text_is_named_and_can_be_skipped(name, dtype, length):
    data = as_integers(capture(), dtype) if dtype else capture()
    Path(name).write_bytes(b'<?xml version="1.0"?>\n<SDR rate="1000000"/>\n'.ljust(length, b"\0") + data.tobytes())
    try:
        said = opened(name, channels=4).warnings[0]
    except InputError as error:
        said = str(error)
    assert "header" in said and "skip_bytes" in said
    skipped = opened(name, channels=4, skip_bytes=length)
    assert skipped.warnings == [] and skipped.read(0, COUNT) == pytest.approx(capture(), abs=0.01)


def test_a_header_of_bytes_is_suggested_where_the_length_is_odd():
    Path("a.cs16").write_bytes(struct.pack("<iQq", 1, 2, 3) + as_integers(capture(), "<i2").tobytes())
    assert "header" in opened("a.cs16", channels=4).warnings[0]


@pytest.mark.parametrize("channels", [2, 4, 5])
@pytest.mark.parametrize("cycles", [None, 0.02, -0.31])
def test_channels_one_after_another_are_told_from_interleaved_ones(channels, cycles):
    capture(channels, cycles).T.tofile("blocks.cf32")
    assert "layout" in opened("blocks.cf32", channels=channels).warnings[0]
    assert opened("blocks.cf32", channels=channels, layout="samples-first").warnings == []
    # A tone whose step from one row to the next equals that between its channels fits both readings. These do not.
    for degrees in (0, 35, -60):
        capture(channels, cycles, degrees).tofile("rows.cf32")
        assert opened("rows.cf32", channels=channels).warnings == []


def test_sigmf_segments_may_each_have_a_header():
    starts, headers = [0, 1000, 2500, 4000], [20, 7, 0, 64]
    sigmf(
        capture(),
        captures=[{"core:sample_start": a, "core:header_bytes": b} for a, b in zip(starts, headers, strict=True)],
    )
    parts = np.split(capture(), starts[1:])
    Path("a.sigmf-data").write_bytes(
        b"".join(b"H" * size + part.tobytes() for size, part in zip(headers, parts, strict=True))
    )
    recording = opened("a.sigmf-meta")
    assert np.array_equal(recording.read(0, recording.samples), capture()) and not recording.gaps


@pytest.mark.parametrize("datatype", [None, "cu8", "ci16_le"])
def test_json_is_not_taken_for_samples(datatype):
    Path("a.json").write_text(json.dumps({"iq": capture().view("f4").tolist()}))
    with pytest.raises(InputError, match="is JSON"):
        opened("a.json", channels=4, datatype=datatype)


@pytest.mark.parametrize(("copies", "layout"), [(1, None), (1, "samples-first"), (200, None)])
def test_a_covariance_matrix_is_not_taken_for_samples(copies, layout):
    np.save("a.npy", np.tile(capture().T @ capture().conj(), (copies, 1)))
    with pytest.raises(InputError, match="covariance matrix"):
        opened("a.npy", layout=layout)
