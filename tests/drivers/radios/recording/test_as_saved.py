"""Recordings in parts, with wrong lengths, stray tags and shuffled columns."""

import struct
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from drivers import InputError
from drivers.radios.recording.formats import Hints, open_recording
from testbed import run
from tests.captures import RATE_HZ, as_integers, misfit_db, on_air, scene
from tests.support import SYSTEM_PYTHON, array_capture

AIR = on_air(12_000)


def opened(path, elements=None, **hints):
    return open_recording([Path(path)], Hints(**hints), elements)


def holds(recording, samples):
    assert (recording.samples, recording.channels) == samples.shape
    np.testing.assert_allclose(recording.read(0, recording.samples), samples, atol=1e-4)


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def write_wav(name, samples, before=b"", after=b"", stated=None, kind=b"RIFF"):
    width = 4 * samples.shape[1]
    form = struct.pack("<HHIIHH", 1, width // 2, int(RATE_HZ), int(RATE_HZ) * width, width, 16)
    data = chunk(b"data", as_integers(samples, "<i2").tobytes(), stated)
    Path(name).write_bytes(chunk(kind, b"WAVE" + before + chunk(b"fmt ", form) + data + after))


def test_parts_with_as_many_channels_as_the_array_are_joined_in_time():
    for number, part in zip((9, 10, 11), np.array_split(on_air(), 3), strict=True):
        write_wav(f"a{number}.wav", part)
    result = run(scene({"path": "a*.wav"}) | {"array": {"elements": 3}})
    assert misfit_db(result) < -50 and result.summary["symbols"] > 11_500


def test_files_that_may_be_parts_are_asked_about(cli):
    for number, part in enumerate(np.split(AIR, [5030])):
        write_wav(f"a{number}.wav", part)
    assert "--join" in cli("inspect", "a*.wav", status=2).err
    assert cli("inspect", "a*.wav", "--join", "time", "--json").json["samples"] == len(AIR)
    holds(opened("a*.wav", join="time"), AIR)
    assert opened("a*.wav", join="channels").channels == opened("a*.wav", elements=6).channels == 6


@pytest.mark.parametrize("lag", [0, 700])
def test_two_radios_that_hear_one_signal_are_more_channels(lag):
    capture = array_capture(9000)[0]
    np.save("a0.npy", capture[lag:, :2][:8000])
    np.save("a1.npy", capture[:8000, 2:4])
    assert opened("a*.npy").channels == 4


def test_raw_parts_are_joined_in_time():
    for number, part in enumerate(np.split(AIR, 2)):
        part.astype("c8").tofile(f"a{number}.cf32")
    holds(opened("a*.cf32", elements=3, channels=3), AIR)


def test_wav_files_that_began_at_different_times_are_parts_even_of_one_channel():
    for second, part in zip((0, 10), np.split(AIR[:, :1], 2), strict=True):
        began = struct.pack("<8H", 2024, 5, 3, 1, 12, 0, second, 0)
        write_wav(f"a{second}.wav", part, chunk(b"auxi", 2 * began + struct.pack("<I", 10**9)))
    holds(recording := opened("a*.wav"), AIR[:, :1])
    assert recording.gaps == [(6000, 10 * RATE_HZ)]


def test_parts_of_different_widths_are_refused():
    write_wav("a0.wav", AIR)
    write_wav("a1.wav", AIR[:, :2])
    with pytest.raises(InputError, match="differ in channels"):
        opened("a*.wav", join="time")


@pytest.mark.parametrize("stated", [12 * 1000, 12 * 1000 + 5])
def test_wav_that_holds_more_than_it_states_is_used_whole(stated):
    write_wav("a.wav", AIR, stated=stated)
    holds(recording := opened("a.wav"), AIR)
    assert f"states {stated} bytes" in recording.warnings[0]


def test_wav_may_have_padding_twice_notes_at_its_end_and_the_broadcast_name():
    write_wav("a.wav", AIR, 2 * chunk(b"JUNK", bytes(28)), chunk(b"LIST", b"INFO" + bytes(40)), kind=b"BW64")
    holds(recording := opened("a.wav"), AIR)
    assert not recording.warnings


def write_digital_rf(folder, samples, first, lost, padded):
    """As digital_rf 2.6 writes it: files of 1,000 samples, and with `padded` the lowest integer where none came."""
    places = first + np.arange(len(samples)) + lost * (np.arange(len(samples)) >= 4500)
    for start in np.unique(places // 1000 * 1000):
        own = (places >= start) & (places < start + 1000)
        rows, index = as_integers(samples[own], "<i2"), places[own]
        if padded:
            rows, index = np.full((1000, *rows.shape[1:]), -32768, "<i2"), start + np.arange(1000)
            rows[places[own] - start] = as_integers(samples[own], "<i2")
        path = Path(folder, "2023-11-14T22-00-00", f"rf@{start // 10_000}.{start % 10_000 // 10:03}.h5")
        path.parent.mkdir(parents=True, exist_ok=True)
        breaks = np.flatnonzero(np.diff(index, prepend=0) != 1)
        with h5py.File(path, "w") as file:
            file["rf_data"] = rows.view([("r", "<i2"), ("i", "<i2")])[..., 0]
            file["rf_data"].attrs.update(sample_rate_numerator=20_000, sample_rate_denominator=2)
            file["rf_data_index"] = np.stack([index[breaks], breaks], axis=1).astype("u8")


@pytest.mark.parametrize("padded", [False, True])
def test_digital_rf_is_joined_in_time_with_its_rate_and_gaps(cli, padded):
    for name, columns in (("ch0", slice(2)), ("ch1", slice(2, 3))):
        write_digital_rf(f"top/{name}", AIR[:, columns], 17_000_000_000_300, 100, padded)
    expected = np.insert(AIR, [4500] * 100, np.nan, axis=0) if padded else AIR
    holds(recording := opened("top"), expected)
    assert (recording.sample_rate_hz, recording.gaps) == (10_000, [] if padded else [(4500, 4600)])
    holds(opened("top/ch0/2023-11-14T22-00-00/rf@*.h5"), expected[:, :2])
    assert cli("inspect", "top", "--json").json["channels"] == 3


def through_meta_sink(tags, relative_rate):
    AIR.astype("c8").tofile("air.bin")
    flowgraph = f"""
import numpy, pmt
from gnuradio import blocks, gr
def tag(offset, key, seconds):
    value = pmt.make_tuple(pmt.from_uint64(0), pmt.from_double(seconds))
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))
tags = [tag(*each) for each in {tags}]
graph, source = gr.top_block(), blocks.vector_source_c(numpy.fromfile("air.bin", "c8"), False, 3, tags)
sink = blocks.file_meta_sink(24, "a.dat", 2e6, {relative_rate}, blocks.GR_FILE_FLOAT, True, 3000, pmt.make_dict())
graph.connect(source, sink)
graph.run()
sink.close()
"""
    subprocess.run([SYSTEM_PYTHON, "-c", flowgraph], check=True)
    holds(recording := opened("a.dat"), AIR)
    return recording


@pytest.mark.gnuradio
def test_other_tags_do_not_lengthen_a_later_gap():
    recording = through_meta_sink([(2500, "burst", 0), (7000, "rx_time", 7100 / 2e6)], 1)
    assert recording.gaps == [(7000, 7100)] and not recording.warnings


@pytest.mark.gnuradio
@pytest.mark.parametrize("relative_rate", [0.25, 2])
def test_a_relative_rate_is_read_off_the_times_and_makes_no_gaps(relative_rate):
    recording = through_meta_sink([], relative_rate)
    assert (recording.sample_rate_hz, recording.gaps) == (2e6 * relative_rate, [])


def write_csv(columns, spoil=lambda rows: None):
    parts = {
        f"{name}{index}": each[:, index] for name, each in (("I", AIR.real), ("Q", AIR.imag)) for index in range(3)
    }
    parts |= {"Time (us)": np.arange(len(AIR)) / 2, "temperature": 20 + AIR[:, 0].real}
    rows = [[f"{parts[name][row]:.6f}" for name in columns] for row in range(len(AIR))]
    spoil(rows)
    Path("a.csv").write_text("\n".join(",".join(row) for row in [columns, *rows]))


def test_csv_columns_are_paired_by_name_in_any_order():
    write_csv(["Q2", "I1", "temperature", "Q0", "Time (us)", "I2", "I0", "Q1"])
    holds(recording := opened("a.csv"), AIR)
    assert recording.sample_rate_hz == RATE_HZ and "temperature has no partner" in recording.warnings[0]


@pytest.mark.parametrize("cell", ["ERR", ""])
def test_a_bad_cell_in_the_first_row_does_not_hide_the_names(cell):
    write_csv(["I0", "Q0", "I1", "Q1", "I2", "Q2"], lambda rows: rows[0].__setitem__(2, cell))
    holds(recording := opened("a.csv"), AIR[1:])
    assert "line 2" in recording.warnings[0]


def test_matlabs_own_workspace_is_not_taken_for_samples():
    scipy.io.savemat("a.mat", {"x": AIR[:, 0].real, "nameless": np.zeros((1, 4000), "u1")})
    # MATLAB stores it as a variable whose name is empty.
    raw, name = Path("a.mat").read_bytes(), struct.pack("<II", 1, 8) + b"nameless"
    start = raw.index(name) - 40
    size = struct.unpack_from("<I", raw, start + 4)[0]
    rest = raw[start + 8 :].replace(name, struct.pack("<II", 1, 0))
    Path("a.mat").write_bytes(raw[:start] + struct.pack("<II", 14, size - 8) + rest)
    assert "__function_workspace__" in scipy.io.loadmat("a.mat")
    holds(opened("a.mat"), AIR[:, :1].real)


@pytest.mark.gnuradio
@pytest.mark.parametrize(("kind", "dtype", "is_complex"), [("LONG", "i4", True), ("SHORT", "i2", False)])
def test_meta_sink_of_longs_or_of_shorts_in_turn(kind, dtype, is_complex):
    counts = np.round(AIR.view(float) / abs(AIR).max() * 30_000).astype(dtype)
    counts.tofile("air.bin")
    flowgraph = f"""
import pmt
from gnuradio import blocks, gr
graph, source = gr.top_block(), blocks.file_source({counts[0].nbytes}, "air.bin")
kind = blocks.GR_FILE_{kind}
sink = blocks.file_meta_sink({counts[0].nbytes}, "a.dat", 2e6, 1, kind, {is_complex}, 3000, pmt.make_dict())
graph.connect(source, sink)
graph.run()
sink.close()
"""
    subprocess.run([SYSTEM_PYTHON, "-c", flowgraph], check=True)
    recording = opened("a.dat")
    np.testing.assert_allclose(recording.read(0, recording.samples), (counts / -np.iinfo(dtype).min).view(complex))
    assert is_complex or "I and Q in turn" in recording.warnings[0]
    assert is_complex or opened("a.dat", datatype="ri16_le").channels == 6
