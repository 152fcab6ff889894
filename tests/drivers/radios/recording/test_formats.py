import hashlib
import json
import tarfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

from drivers import EndOfStream, InputError
from drivers.radios.recording.formats import Hints, open_recording
from drivers.radios.recording.recording import RecordingSource
from drivers.support import limits
from testbed import run
from tests.support import SHARED, array_capture, reference_scene

CAPTURE, CHANNEL = array_capture(1600)


def write_sigmf(name, samples=CAPTURE, datatype="cf32_le", captures=None, **fields):
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    values = np.ascontiguousarray(samples).view(np.float32) if datatype[0] == "c" else samples.real
    if kind != "f":
        values = np.round(values.astype(float) * 2.0 ** (bits - 1)) + (kind == "u") * 2.0 ** (bits - 1)
    data = values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()
    Path(f"{name}.sigmf-data").write_bytes(data)
    about = {"datatype": datatype, "version": "1.2.0", "num_channels": samples.shape[1]} | fields
    meta = {
        "global": {f"core:{key}": value for key, value in about.items()},
        "captures": captures or [{"core:sample_start": 0}],
        "annotations": [],
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta, indent=1))
    return Path(f"{name}.sigmf-meta")


def collection():
    metas = [write_sigmf(f"part{index}", CAPTURE[:, [index]]) for index in range(5)]
    streams = [{"name": meta.stem, "hash": hashlib.sha512(meta.read_bytes()).hexdigest()} for meta in metas]
    Path("a.sigmf-collection").write_text(
        json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}})
    )
    return {"path": "a.sigmf-collection"}


def archive():
    sigmf.fromfile(write_sigmf("inner")).archive("a.sigmf")
    return {"path": "a.sigmf"}


def compressed_collection():
    collection()
    files = sorted(Path().glob("*.sigmf-*"))
    with tarfile.open("a.sigmf.gz", "w:gz") as tar:
        for file in files:
            tar.add(file, f"a/{file}")
    return {"path": "a.sigmf.gz"}


def matlab_73():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["X"] = np.ascontiguousarray(CAPTURE.T).view([("real", "<f4"), ("imag", "<f4")])
        file["rate"] = [[1e6]]
    return {"path": "a.mat"}


def one_file_each():
    for index, number in enumerate((1, 2, 9, 10, 11)):
        CAPTURE[:, index].tofile(f"channel{number}.cfile")
    return {"path": "channel*.cfile"}


def written(save, name, **keys):
    return lambda: save(name) or {"path": name} | keys


FORMS = {
    "sigmf": lambda: {"path": str(write_sigmf("a"))},
    "archive": archive,
    "collection": collection,
    "compressed collection": compressed_collection,
    "npy transposed": written(lambda name: np.save(name, CAPTURE.T.copy()), "a.npy"),
    "npy fortran": written(lambda name: np.save(name, np.asfortranarray(CAPTURE, complex)), "a.npy"),
    "npz": written(lambda name: np.savez(name, rate=1e6, iq=CAPTURE), "a.npz"),
    "npz compressed": written(
        lambda name: np.savez_compressed(name, a=0 * CAPTURE, b=CAPTURE.T), "a.npz", variable="b"
    ),
    "mat": written(lambda name: scipy.io.savemat(name, {"X": CAPTURE, "fs": 1e6}), "a.mat"),
    "mat 7.3": matlab_73,
    "raw": written(CAPTURE.tofile, "a.cfile", channels=5),
    "raw, one file each": one_file_each,
}


def read(path, **hints):
    recording = open_recording([Path(path)], Hints(**hints))
    return recording.read(0, recording.samples)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_tracks_to_the_same_channel(form):
    np.save("plain.npy", CAPTURE)
    plain, other = (run(reference_scene(driver="recording", **keys)) for keys in ({"path": "plain.npy"}, FORMS[form]()))
    np.testing.assert_array_equal(other.channel, plain.channel)
    np.testing.assert_allclose(other.channel[-1, 0, 0], CHANNEL, atol=0.03)


@pytest.mark.parametrize("real_or_complex", "rc")
@pytest.mark.parametrize(
    "form", ["i8", "u8", *(f"{t}_{e}" for t in ["f32", "f64", "i16", "u16", "i32", "u32"] for e in ("le", "be"))]
)
def test_every_sigmf_datatype_reads_within_its_rounding(real_or_complex, form):
    expected = CAPTURE if real_or_complex == "c" else CAPTURE.real
    step = {"8": 2**-7, "16": 2**-15}.get(form[1:].partition("_")[0], 1e-7)
    np.testing.assert_allclose(read(write_sigmf("a", datatype=real_or_complex + form)), expected, atol=step)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_on_windows_opens(encoding):
    meta = write_sigmf("a")
    meta.write_bytes(meta.read_text().replace("\n", "\r\n").replace("cf32_le", "CF32_LE").encode(encoding))
    np.testing.assert_array_equal(read(meta), CAPTURE)


def test_standard_gaps_keep_their_place_in_time():
    captures = [{"core:sample_start": 0}, {"core:sample_start": 800, "core:global_index": 5000}]
    result = run(reference_scene(driver="recording", path=str(write_sigmf("a", captures=captures))))
    assert (result.summary["gaps"], result.summary["symbols_missed"], result.symbol[-1]) == (1, 4200, 5799)


@pytest.mark.parametrize("form", ["archive", "npy transposed", "npz", "mat", "mat 7.3"])
def test_truncated_file_is_called_truncated(form):
    keys = FORMS[form]()
    data = Path(keys["path"].replace("-meta", "-data"))
    data.write_bytes(data.read_bytes()[:30_003])
    with pytest.raises(InputError, match="truncated"):
        run(reference_scene(driver="recording", **keys))


@pytest.mark.parametrize("form", ["sigmf", "raw"])
def test_file_cut_in_mid_sample_is_used_to_its_last_whole_one(form):
    keys = FORMS[form]()
    data = Path(keys["path"].replace("-meta", "-data"))
    data.write_bytes(data.read_bytes()[:30_003])
    summary = run(reference_scene(driver="recording", **keys)).summary
    assert summary["symbols"] == 30_000 // 40 and "truncated" in summary["warnings"][0]


def test_wrong_checksum_is_named():
    with pytest.raises(InputError, match="checksum"):
        read(write_sigmf("a", sha512="0" * 128))


def test_one_channel_is_not_an_array():
    with pytest.raises(InputError, match="has one channel"):
        run(reference_scene(driver="recording", path=str(write_sigmf("a", CAPTURE[:, :1]))))


def test_doubtful_axis_or_variable_is_asked_for_by_name():
    np.save("square.npy", CAPTURE[:8])
    np.savez("two.npz", first=CAPTURE, second=CAPTURE)
    with pytest.raises(InputError, match=r"frontend\.layout"):
        read("square.npy")
    with pytest.raises(InputError, match=r"first .* second .* frontend\.variable"):
        read("two.npz")
    assert read("square.npy", layout="channels-first").shape == (5, 8)


def test_pickled_array_is_never_loaded():
    np.save("objects.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="numbers"):
        read("objects.npy")


@pytest.mark.parametrize("form", ["npz compressed", "compressed collection"])
def test_archive_that_unpacks_beyond_the_limit_is_refused(form, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LOADED_BYTES", 10_000)
    with pytest.raises(InputError, match="above the limit"):
        read(**FORMS[form]())


def test_large_file_is_read_a_piece_at_a_time():
    with Path("large.cfile").open("wb") as file:
        file.truncate(1 << 28)
    source, rows = RecordingSource(open_recording([Path("large.cfile")], Hints(channels=4))), 0
    tracemalloc.start()
    with pytest.raises(EndOfStream):
        while True:
            rows += len(source.next_chunk().samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 1 << 23
    assert peak < 1 << 25


@pytest.mark.shared_data
def test_real_metadata_opens_and_harmless_faults_only_warn():
    folder = SHARED / "data/sigmf"
    beacon = next(folder.glob("nb-iot/*.sigmf-meta"))
    np.testing.assert_array_equal(read(beacon)[:, 0], sigmf.fromfile(beacon).read_samples())
    faulty = open_recording([folder / "integer-datetime/0x0.sigmf-meta"])
    assert faulty.samples > 0
    assert "breaks the SigMF schema" in faulty.warnings[0]
