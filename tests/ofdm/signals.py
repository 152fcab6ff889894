"""OFDM signals and channels for the tests. Only the SRS sequences are the package's own."""

import numpy as np

import testbed
from drivers.waveform.ofdm.sequences import low_papr_sequence
from tests.support import db, gaussian, ray

SHIFTS = {2: 8, 4: 12, 8: 6}
# IEEE 802.11, equations 17-6 and 17-8, on the subcarriers −26 to 26.
SHORT = np.zeros(53, complex)
SHORT[2::4] = np.sqrt(13 / 6) * (1 + 1j) * np.array([1, -1, 1, -1, -1, 1, 0, -1, -1, 1, 1, 1, 1])
LONG = np.array(
    [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 0,
     1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
)  # fmt: skip


def response(paths, offsets_hz, elements):
    """`paths` are (gain, azimuth, delay). Returns (subcarriers, elements)."""
    return sum(g * np.outer(np.exp(-2j * np.pi * offsets_hz * delay), ray(elements, a)) for g, a, delay in paths)


def through(sent, paths, rate_hz, elements):
    """Return what a half-wavelength line receives, (samples, elements)."""
    spectrum = np.fft.fft(sent)[:, None] * response(paths, np.fft.fftfreq(len(sent), 1 / rate_hz), elements)
    return np.fft.ifft(spectrum, axis=0)


def srs_slots(random, ofdm, size, slots, user=0, data=1.0):
    """Return a user's slots, with the SRS in the last symbol of each and QPSK in the others."""
    comb, width = ofdm.get("comb", 2), 12 * ofdm.get("grid_blocks", ofdm["resource_blocks"])

    def own(key):
        value = ofdm.get(key, 0)
        return value[user] if isinstance(value, list) else value

    length, alpha = 12 * ofdm["resource_blocks"] // comb, 2 * np.pi * own("cyclic_shift") / SHIFTS[comb]
    grid = data * 1j ** random.integers(4, size=(slots, 14, width))
    grid[:, -1] = 0
    first = 12 * ofdm.get("first_block", 0) + own("comb_offset")
    grid[:, -1, first : first + comb * length : comb] = low_papr_sequence(length, own("sequence_id") % 30, 0, alpha)
    bins = np.zeros((slots, 14, size), complex)
    bins[..., np.arange(width) - width // 2] = grid
    symbols = np.fft.ifft(bins, norm="ortho")
    prefixes = [size * 9 // 128 + size // 64 * (symbol == 0) for symbol in range(14)]
    return np.hstack([np.hstack([symbols[:, n, -each:], symbols[:, n]]) for n, each in enumerate(prefixes)]).ravel()


def wifi_packet(random, megahertz=20, symbols=10):
    """Return a packet at one sample a hertz: the legacy training fields, and then random symbols."""
    size, turns = 64 * megahertz // 20, {20: [1], 40: [1, 1j], 80: [1, -1, -1, -1]}[megahertz]

    def field(values, periods):
        bins = np.zeros(size, complex)
        for part, turn in enumerate(turns):
            bins[np.arange(-26, 27) + 64 * part - 32 * (len(turns) - 1)] = turn * values
        return np.tile(np.fft.ifft(bins, norm="ortho"), 3)[-round(periods * size) :]

    data = [field(LONG * 1j ** random.integers(4, size=53), 1.25) for _ in range(symbols)]
    return np.concatenate([field(SHORT, 2.5), field(LONG, 2.5), *data])


def received(random, samples, rate_hz, offset_hz, snr_db):
    """Add noise, at so many dB below a subcarrier of power 1, and turn the samples by a frequency offset."""
    noisy = samples + 10 ** (-snr_db / 20) * gaussian(random, *samples.shape)
    return (noisy * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(len(samples)))[:, None]).astype(np.complex64)


def experiment(samples, rate_hz, pilots, ofdm=None, users=1):
    np.save("capture.npy", samples)
    return {
        "array": {"elements": samples.shape[1]},
        "frontend": {"driver": "recording", "path": "capture.npy", "sample_rate_hz": rate_hz},
        "link": {"pilots": pilots},
        "ofdm": ofdm or {},
        "group": [{"track": True, "users": users}],
    }


def run(*arguments, **keywords):
    return testbed.run(experiment(*arguments, **keywords))


def mismatch_db(estimate, truth, offsets_hz):
    """Return the error between two responses (subcarriers, elements) after the best gain, phase and delay."""
    products, span_s = np.sum(estimate.conj() * truth, axis=1), 1 / np.diff(offsets_hz).min()
    centre = 0.0
    for width_s in span_s * 1e-3 ** np.arange(2):
        delays = centre + np.linspace(-width_s, width_s, 4001) / 2
        matches = abs(np.exp(2j * np.pi * np.outer(delays, offsets_hz)) @ products)
        centre = delays[matches.argmax()]
    return db(max(1 - matches.max() ** 2 / np.sum(abs(estimate) ** 2) / np.sum(abs(truth) ** 2), 1e-12))
