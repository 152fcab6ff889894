"""Channels drawn from geometry, as traces. They share no code with the simulator's rooms."""

import numpy as np

import testbed
from tests.support import db, gaussian

RATE_HZ, WAVELENGTH_M, ROW = 250e3, 3e8 / 28e9, 21


def waves(elements, sources_m, gains):
    """Sum spherical waves from sources (rows, count, 2), at a half-wavelength line along y."""
    across = (np.arange(elements) - (elements - 1) / 2) * WAVELENGTH_M / 2
    distances = np.hypot(sources_m[..., :1], sources_m[..., 1:] - across)
    return np.einsum(
        "rc,rce->re", np.broadcast_to(gains, distances.shape[:2]), np.exp(-2j * np.pi * distances / WAVELENGTH_M)
    )


def channel(random, elements=32, seconds=0.4, speed_m_s=1.4, range_m=8.0, echoes=2, clusters=0, direct=1.0):
    """A user and mirror images that move, and clusters of 20 still scatterers. Returns (rows, elements)."""
    time_s = np.arange(int(seconds * RATE_HZ / ROW) + 2)[:, None] * ROW / RATE_HZ

    def points(count, spread_rad=0.0):
        angles = random.uniform(-0.9, 0.45, 1 if spread_rad else count) + spread_rad * random.standard_normal(count)
        return range_m * random.uniform(1, 1.6, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])

    headings = random.uniform(0, 2 * np.pi, 1 + echoes)
    moving = points(1 + echoes) + speed_m_s * time_s[..., None] * np.column_stack([np.cos(headings), np.sin(headings)])
    total = waves(elements, moving, np.append(direct, random.uniform(0.15, 0.5, echoes)))
    for _ in range(clusters):
        dopplers = speed_m_s / WAVELENGTH_M * np.cos(random.uniform(0, np.pi) + 0.3 * random.standard_normal(20))
        gains = 0.12 * gaussian(random, 20) * np.exp(2j * np.pi * dopplers * time_s)
        total += gains @ np.array([waves(elements, each[None, None], 1.0)[0] for each in points(20, 0.05)])
    return total / np.sqrt(np.mean(np.sum(abs(total) ** 2, axis=1)))


def drawn(seed):
    """Return a channel and the settings to play it with."""
    random = np.random.default_rng([7, seed])
    elements, speed_m_s = int(random.choice([8, 16, 32, 64])), 0.3 * 60 ** random.random()
    trace = channel(
        random, elements, min(0.4, 1 / speed_m_s), speed_m_s, random.uniform(3, 20), *random.integers(4, size=2)
    )
    return trace, {
        "frontend.chains": int(random.choice([2, 4])),
        "link.snr_db": random.uniform(5, 40),
        "group.1.power_db": float(random.choice([-50, 10, 25])),
        "impairments.linewidth_hz": float(random.choice([0, 0, 3])),
        "impairments.element_phase_deg": float(random.choice([0, 0, 5])),
    }


def follow(trace, settings=None):
    """Run beside an interferer at 40°, with the block left to the follower."""
    np.save("trace.npy", trace)
    played = {"room": None, "group.0.route_m": None, "channel.trace": "trace.npy", "channel.symbols_per_snapshot": ROW}
    return testbed.run("hall", played | {"array.elements": trace.shape[1], "tracker.block": None} | (settings or {}))


def worst_db(result):
    """The error over the channel's power, in the worst fiftieth of the run."""
    errors, powers = (
        np.sum(abs(each) ** 2, axis=(1, 2, 3)) for each in (result.channel - result.true_channel, result.true_channel)
    )
    return db(
        max(
            error.sum() / power.sum()
            for error, power in zip(np.array_split(errors, 50), np.array_split(powers, 50), strict=True)
        )
    )


def _jumping(random):
    """A channel stands still, and twice becomes another."""
    return np.repeat(gaussian(random, 3, 8) / 8**0.5, 1500, axis=0)


def _corner(random):
    """The walker turns back, halfway."""
    there = channel(random, 32, 0.15)
    return np.vstack([there, there[::-1]])


def _stop(random):
    """A car among scatterers stops, and drives on."""
    driving = channel(random, 8, 0.12, 14, echoes=0, clusters=6, direct=0)
    stop = len(driving) // 3
    return np.insert(driving, [stop] * random.integers(1000, 3000), driving[stop], axis=0)


KINDS = {
    "paths": (lambda random: channel(random, 32, 0.3, echoes=3), {"link.snr_db": 15}),
    "near": (lambda random: channel(random, 64, 0.25, 1.4, 2.0, echoes=1), {"link.snr_db": 25}),
    "clusters": (lambda random: channel(random, 32, 0.3, echoes=0, clusters=4, direct=0), {"link.snr_db": 20}),
    "faint": (
        lambda random: np.tile(gaussian(random, 8) / 8**0.5, (3000, 1)),
        {"link.snr_db": -8, "frontend.chains": 2, "group.1.power_db": -50},
    ),
    "jump": (_jumping, {"link.snr_db": 0, "frontend.chains": 2, "group.1.power_db": -50}),
    "corner": (_corner, {"link.snr_db": 25}),
    # The cells alone, since a path that is born by chance during the stop moves the error by more than the rule does.
    "stop": (_stop, {"link.snr_db": 30, "group.1.power_db": -50, "tracker.options.most_paths": 0}),
}


def error_db(kind, seeds=5):
    """The median NMSE over some scenes of a kind."""
    make, settings = KINDS[kind]
    return np.median([follow(make(np.random.default_rng(seed)), settings).summary["nmse_db"] for seed in range(seeds)])
