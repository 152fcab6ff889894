"""Sample types and containers."""

import json
import subprocess
import tracemalloc
from contextlib import closing, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.wavfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from drivers import EndOfStream, Geometry, InputError
from drivers.radios.recording.formats import Hints, open_recording
from drivers.radios.recording.recording import RecordingSource
from testbed import load_experiment, run
from testbed.experiment.loading import input_files
from tests.captures import FORMS, RATE_HZ, as_integers, on_air, scene, sigmf
from tests.support import SYSTEM_PYTHON, saved

AIR = on_air(4000)


def opened(path, **hints):
    return open_recording([Path(path)], Hints(**hints))


def whole(recording):
    with closing(recording):
        return np.concatenate([recording.read(0, 1001), recording.read(1001, recording.samples)])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_samples_that_were_saved(form):
    recording = opened(**FORMS[form](AIR))
    assert not recording.warnings
    if any(word in form for word in ("wav", "scope", "struct", "re im")) or form == "hdf5":
        assert recording.sample_rate_hz == pytest.approx(RATE_HZ)
    samples = whole(recording)
    scale = 2 ** np.round(np.log2(np.std(samples) / np.std(AIR)))
    np.testing.assert_allclose(samples / scale, AIR, atol=0.006)


@pytest.mark.parametrize(
    ("dtype", "name", "likely"),
    [
        ("<i2", "a.dat", "ci16_le"),
        ("u1", "a.cf32", "cu8"),
        ("i1", "a.cu8", "ci8"),
        ("<i4", "a.dat", "ci32_le"),
        ("<c16", "a.cfile", "cf64_le"),
        ("<c8", "a.sc16", "cf32_le"),
    ],
)
def test_bytes_of_another_type_get_the_key_and_the_likely_type(dtype, name, likely):
    (AIR.astype(dtype) if "c" in dtype else as_integers(AIR, dtype)).tofile(name)
    with pytest.raises(InputError, match=f'frontend.datatype or --datatype to "{likely}"'):
        opened(name, channels=3)


def test_bladerf_samples_have_their_full_scale_at_2048():
    np.array([1024, -2048] * 8, "<i2").tofile("a.sc16q11")
    assert opened("a.sc16q11", channels=2).read(0, 1).tolist() == [[0.5 - 1j] * 2]


def test_lone_real_array_keeps_its_columns_and_warns():
    np.save("a.npy", AIR.view(float))
    assert opened("a.npy").channels == 6 and "no Q" in opened("a.npy").warnings[0]
    np.testing.assert_array_equal(whole(opened("a.npy", datatype="cf32")), AIR)


def test_wav_that_was_never_closed_is_used_with_a_warning():
    data = bytearray(Path(FORMS["wav pairs"](AIR)["path"]).read_bytes()[:-5])
    data[4:8] = data[40:44] = bytes(4)
    Path("a.wav").write_bytes(data)
    assert opened("a.wav").samples == 3999 and "not closed" in opened("a.wav").warnings[0]


def test_scope_with_an_index_column_and_its_interval_in_the_header():
    rows = "".join(f"{row},{x.real:.5e},{x.imag:.5e},\n" for row, x in enumerate(AIR[:, 0]))
    Path("a.csv").write_text(f"X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6.0e-03,5.0e-07\n{rows}4000,1.2e")
    recording = opened("a.csv", datatype="cf32")
    assert recording.sample_rate_hz == 2e6 and "truncated" in recording.warnings[0]
    np.testing.assert_allclose(whole(recording), AIR[:, :1], atol=1e-5)


@pytest.mark.gnuradio
@pytest.mark.parametrize("detached", [False, True])
def test_file_meta_sink_gives_its_rate_its_gaps_and_stops_at_a_retune(detached):
    AIR.astype("c8").tofile("air.bin")
    flowgraph = f"""
import numpy, pmt
from gnuradio import blocks, gr
def tag(offset, key, value):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))
tags = [tag(0, "rx_freq", pmt.from_double(9e8)), tag(3500, "rx_freq", pmt.from_double(8e8)),
        tag(2000, "rx_time", pmt.make_tuple(pmt.from_uint64(0), pmt.from_double(2500 / 2e6)))]
graph, source = gr.top_block(), blocks.vector_source_c(numpy.fromfile("air.bin", "c8"), False, 3, tags)
sink = blocks.file_meta_sink(24, "a.dat", 2e6, 1, blocks.GR_FILE_FLOAT, True, 700, pmt.make_dict(), {detached})
graph.connect(source, sink)
graph.run()
sink.close()
"""
    subprocess.run([SYSTEM_PYTHON, "-c", flowgraph], check=True)
    recording = opened("a.dat")
    assert (recording.sample_rate_hz, recording.carrier_hz, recording.gaps) == (2e6, 9e8, [(2000, 2500)])
    assert "changes frequency at sample 3500" in recording.warnings[0]
    np.testing.assert_array_equal(whole(recording), AIR[:3500].astype("c8"))
    Path("a.dat").write_bytes(Path("a.dat").read_bytes()[:30_001])
    assert 1100 < opened("a.dat").samples <= 1250 and "truncated" in opened("a.dat").warnings[0]


def test_collection_is_turned_by_its_phase_offsets_and_gives_every_streams_position():
    for index, degrees in enumerate((0, 70, -130)):
        capture = {"spatial:phase_offset": degrees, "spatial:element_geometry": [{"point": [0, index / 10, 0]}]}
        sigmf(
            AIR[:, [index]] * np.exp(1j * np.radians(degrees)),
            f"s{index}",
            [capture],
            **{"spatial:channel_index": index},
        )
    Path("a.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": [{"name": f"s{n}"} for n in (2, 0, 1)]}})
    )
    recording = opened("a.sigmf-collection")
    assert recording.positions_m[:, 1].tolist() == [0, 0.1, 0.2]
    np.testing.assert_allclose(whole(recording), AIR, atol=1e-6)


def test_sigmf_segments_count_from_the_offset_and_the_first_global_index():
    captures = [
        {"core:sample_start": 9000, "core:global_index": 10**9, "spatial:calibration": {"caltype": "tone"}},
        {"core:sample_start": 9500, "core:frequency": 1e9},
        {"core:sample_start": 10_000, "spatial:calibration": {"caltype": "xcorr"}},
        {"core:sample_start": 10_200, "core:frequency": 1e9},
        {"core:sample_start": 11_000, "core:global_index": 10**9 + 2030},
        {"core:sample_start": 12_000, "core:frequency": 2e9},
    ]
    recording = opened(**sigmf(AIR, captures=captures, **{"core:offset": 9000}))
    assert recording.gaps == [(500, 700), (1300, 1530)] and recording.carrier_hz == 1e9
    np.testing.assert_allclose(whole(recording), np.concatenate([AIR[500:1000], AIR[1200:3000]]), atol=1e-6)


def test_a_sweep_sends_the_dataset_that_the_metadata_names():
    experiment = load_experiment(scene(sigmf(AIR, **{"core:dataset": "elsewhere.bin"})))
    assert [file.name for file in input_files(experiment)] == ["a.sigmf-meta", "elsewhere.bin"]


@pytest.mark.parametrize("name", ["large.sc16", "large.wav", "large.npy", "large.h5"])
def test_new_forms_are_read_a_piece_at_a_time(name):
    rows = 1 << 22
    if name.endswith("h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("iq", (rows, 4, 2), "i2")[-1] = 1
    elif name.endswith("npy"):
        np.lib.format.open_memmap(name, "w+", "i2", (rows, 4, 2)).flush()
    else:
        scipy.io.wavfile.write(name, 1000, np.zeros((0, 8), "i2")) if name.endswith("wav") else Path(name).touch()
        with Path(name).open("r+b") as file:
            file.truncate(Path(name).stat().st_size + 16 * rows)
    with closing(RecordingSource(opened(name, channels=4))) as source, suppress(EndOfStream):
        tracemalloc.start()
        while True:
            rows -= len(source.next_chunk().samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 0 and peak < 1 << 25


SPOILS = st.lists(
    st.tuples(st.sampled_from(["cut", "set", "insert", "smear"]), st.floats(0, 1), st.binary(min_size=1, max_size=8)),
    min_size=1,
    max_size=4,
)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(spoils=SPOILS, which=st.integers(0, 5))
def test_a_spoilt_file_gives_a_result_or_a_message(cli, form, spoils, which):
    keys = FORMS[form](AIR)
    files = sorted(Path().glob(keys["path"].replace("-meta", "-*")))
    data = bytearray((file := files[which % len(files)]).read_bytes())
    for how, where, junk in spoils:
        at = int(where**4 * len(data))  # mostly in the header
        if how == "cut":
            del data[at:]
        else:
            junk *= 300 if how == "smear" else 1
            data[at : at + len(junk) * (how != "insert")] = junk
    file.write_bytes(data)
    options = [word for key, value in keys.items() if key != "path" for word in (f"--{key}", value)]
    cli("inspect", keys["path"], *options, "--experiment", "drafted.toml", "--overwrite", status=(0, 2))
    with suppress(InputError):
        assert run(saved(scene(keys))).summary["symbols"] > 0


@pytest.mark.parametrize(
    "text",
    [
        "name;x;y;z\n#1;0;0;0\n#2;0;0,1;0\n",
        "№,x,y,z\n+A,0,0,0\n-B (ref),0,0.1,0\n",
        "name,x,y,z\n,mm,mm,mm\nA,0,0,0\nB,0,100,0\nTotal,0,100,0\n",
        "x,,y,z,note\n0,,0,0,50% ± 1\n0,,0.1,0\n",
        "天線表,0,0,0\nアンテナポ,0,0.1,0\n",
        "id\tx\ty\tz\n1\t0\t0\t0\nант. #2\t0\t0.1\t0\n",
        '"a;b",0,0,0\n"c;d",0,0.1,0\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251", "shift_jis"])
def test_text_in_a_column_that_is_not_needed_does_not_matter(text, encoding):
    Path("positions.csv").write_bytes(text.encode(encoding, "replace"))
    assert Geometry.from_csv("positions.csv", 1e9).positions_m.tolist() == [[0, 0, 0], [0, 0.1, 0]]


@pytest.mark.parametrize("place", range(128, 200, 4))
def test_mat_file_with_a_wrong_code_never_crashes_its_reader(place):
    data = bytearray(Path(FORMS["mat I Q"](AIR)["path"]).read_bytes())
    data[place : place + 2] = b"\x5a\x08"
    Path("a.mat").write_bytes(data)
    with suppress(InputError):
        assert opened("a.mat", variable="Q").samples == 4000
