"""An oversampled capture of one user, and the many ways to save it. It shares no code with the receive chain."""

import json
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile

from tests.support import db, gaussian, kasami, ray

RATE_HZ, CHANNEL = 2e6, ray(3, -25)


def root_raised_cosine(time, rolloff=0.35):
    time = time + 1e-7  # off the formula's two removable poles
    top = np.sin(np.pi * time * (1 - rolloff)) + 4 * rolloff * time * np.cos(np.pi * time * (1 + rolloff))
    return top / (np.pi * time * (1 - (4 * rolloff * time) ** 2))


def on_air(samples=48_000, per_symbol=4.0, offset_hz=2100.0, noise=0.15, channel=CHANNEL, seed=0):
    time = np.arange(samples) / per_symbol + 40.6
    nearby = np.floor(time).astype(int)[:, None] + np.arange(-16, 18)
    pilot = np.sum(kasami()[nearby % 63, -1] * root_raised_cosine(time[:, None] - nearby), axis=1)
    pilot = pilot * np.exp(2j * np.pi * offset_hz / RATE_HZ * np.arange(samples))
    return 0.1 * (np.outer(pilot, channel) + noise * gaussian(np.random.default_rng(seed), samples, len(channel)))


def scene(frontend, **waveform):
    return {
        "frontend": {"driver": "recording", "chains": 2, "sample_rate_hz": RATE_HZ} | frontend,
        "waveform": {"offset_hz": 0} | waveform,
        "statistics": {"learn_from": frontend["path"]},
        "link": {"alpha": 0.99999},
        "group": [{"track": True}],
    }


def misfit_db(result, channel=CHANNEL):
    """How far the last estimates point from the channel, whatever their scale and phase."""
    rows = result.channel[-(len(result.channel) // 3) :, 0, 0].astype(complex)
    return db(np.mean(1 - abs(rows @ channel.conj()) ** 2 / np.sum(abs(rows) ** 2, axis=1) / len(channel)))


def as_integers(samples, dtype):
    limits = np.iinfo(dtype)
    half = (limits.max - limits.min + 1) / 2
    return np.round(np.stack([samples.real, samples.imag], axis=-1) * half + limits.min + half).astype(dtype)


def sigmf(samples, name="a", captures=({},), **about):
    samples.astype("<c8").tofile(about.get("core:dataset", f"{name}.sigmf-data"))
    fields = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": samples.shape[1]} | about
    listed = [{"core:sample_start": 0} | each for each in captures]
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": fields, "captures": listed, "annotations": []}))
    return {"path": f"{name}.sigmf-meta"}


def _raw(name, dtype, **keys):
    def save(samples):
        (samples.astype(dtype) if "c" in dtype else as_integers(samples, dtype)).tofile(name)
        return {"path": name, "channels": samples.shape[1]} | keys

    return save


def _each(pattern, write):
    def save(samples):
        for number, channel in enumerate(samples.T, 9):
            write(pattern.replace("*", str(number)), channel)
        return {"path": pattern}

    return save


def _one(name, write, **keys):
    return lambda samples: (write(name, samples), {"path": name} | keys)[1]


def _hdf5(name, samples):
    with h5py.File(name, "w") as file:
        file.create_dataset("rx/iq", data=samples.T.astype("c8"), compression="gzip").attrs["sample_rate"] = RATE_HZ
        file["rx/time"] = np.arange(len(samples))


def _hdf5_channels(name, samples):
    with h5py.File(name, "w") as file:
        for number, channel in enumerate(samples.T, 9):
            file[f"ch{number}/data"] = as_integers(channel, "<i2").view([("r", "<i2"), ("i", "<i2")])[:, 0]


def _scope(name, samples):
    names = ",".join(f"{part}{number}" for number in range(samples.shape[1]) for part in "IQ")
    rows = np.column_stack([np.arange(len(samples)) / RATE_HZ - 1e-3, np.ascontiguousarray(samples).view(float)])
    header = f"Model,MSO64\nRecord Length,{len(samples)}\n\nTIME,{names}"
    np.savetxt(name, rows, "%.7e", ",", "\r\n", header, comments="")


def _matlab_text(name, samples):
    Path(name).write_text("".join(",".join(f"{x.real:.6f}{x.imag:+.6f}i" for x in row) + "\n" for row in samples))


def _wav(name, samples):
    scipy.io.wavfile.write(name, int(RATE_HZ), as_integers(samples, "<i2").reshape(len(samples), -1))


FORMS = {
    "sigmf": sigmf,
    "sc16": _raw("a.sc16", "<i2"),
    "cs8": _raw("a.CS8", "i1"),
    "cu8 each": _each("a*.cu8", lambda name, x: as_integers(x, "u1").tofile(name)),
    "big-endian 32": _raw("a.dat", ">i4", datatype="ci32_be"),
    "offset 16": _raw("a.bin", "<u2", datatype="cu16"),
    "doubles": _raw("a.dat", "<c16", datatype="cf64_le"),
    "wav pairs": _one("a.wav", _wav),
    "wav each": _each("a*.wav", _wav),
    "wav floats": _one("a.wav", lambda name, x: scipy.io.wavfile.write(name, int(RATE_HZ), x.astype("c8").view("f4"))),
    "npy iq last": _one("a.npy", lambda name, x: np.save(name, as_integers(x, "<i2"))),
    "npy iq first": _one("a.npy", lambda name, x: np.save(name, as_integers(x, "u1").T)),
    "npy each": _each("a*.npy", lambda name, x: np.save(name, as_integers(x, "<i2"))),
    "npz re im": _one("a.npz", lambda name, x: np.savez_compressed(name, rx_re=x.real, rx_im=x.imag, fs=RATE_HZ)),
    "mat I Q": _one("a.mat", lambda name, x: scipy.io.savemat(name, {"I": x.real, "Q": x.imag}), variable="I"),
    "mat struct": _one(
        "a.mat",
        lambda name, x: scipy.io.savemat(
            name, {"s": {"rx": {"iq": x, "fs": RATE_HZ}, "note": "x"}}, do_compression=True
        ),
    ),
    "mat by path": _one(
        "a.mat", lambda name, x: scipy.io.savemat(name, {"s": {"tx": 0 * x, "rx": x}}), variable="s.rx"
    ),
    "hdf5": _one("a.h5", _hdf5),
    "hdf5 channels": _one("a.hdf5", _hdf5_channels, variable="/ch*/data"),
    "scope csv": _one("a.csv", _scope),
    "matlab csv": _one("a.txt", _matlab_text),
}
