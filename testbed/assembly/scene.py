"""What both ends of a link derive from an experiment: pilots, their amplitude and the sectors."""

import math
from pathlib import Path

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.errors import blaming, require
from drivers.support.numerics import ComplexArray, RealArray, covariance_factor
from drivers.waveform.modulation import Constellation
from drivers.waveform.pilotless import sent_without_pilot
from drivers.waveform.pilots import Payload, Pilots, kasami_codes, read_codes, zadoff_chu_codes
from testbed.experiment.schema import Experiment, Group

_SIMULATED_SNR_DB = 30.0
_LARGE_ARRAY = 1024  # elements, above which factoring a covariance takes many seconds


def _tap_powers(group: Group, geometry: Geometry | None) -> RealArray:
    require(
        group.sectors,
        f"group {group.name!r} has no sectors. Give them, or measured statistics in statistics.file or "
        'statistics.learn_from, or set tracker.model = "follow".',
    )
    require(
        geometry, f"group {group.name!r} has sectors, which need a geometry. Give array.elements or array.positions."
    )
    profile = np.array(group.profile or [1.0] * group.tap_count)
    return 10 ** (group.power_db / 10) * profile / profile.sum()


def tap_covariances(group: Group, geometry: Geometry | None) -> ComplexArray:
    """Return the group's power times ρ_l R_l."""
    powers = _tap_powers(group, geometry)
    assert group.sectors and geometry
    shapes = {sector: geometry.sector_covariance(sector) for sector in set(map(tuple, group.sectors))}
    return np.array([power * shapes[tuple(sector)] for power, sector in zip(powers, group.sectors, strict=True)])


def tap_factors(group: Group, geometry: Geometry | None) -> list[ComplexArray]:
    """Return F for each tap, where F Fᴴ is its covariance."""
    powers = _tap_powers(group, geometry)
    assert group.sectors and geometry
    if geometry.elements <= _LARGE_ARRAY or any(len(sector) > 2 for sector in group.sectors):
        return [covariance_factor(covariance) for covariance in tap_covariances(group, geometry)]
    rays = (next(geometry.sector_rays(sector)) for sector in group.sectors)
    return [np.sqrt(power) * each for power, each in zip(powers, rays, strict=True)]


def pilot_amplitude(experiment: Experiment) -> float:
    """√Es wherever an SNR is stated or simulated, so that a kit reads like its emulator; otherwise 1."""
    snr_db = experiment.link.snr_db
    return 10 ** ((snr_db if snr_db is not None else _SIMULATED_SNR_DB if experiment.simulated else 0) / 20)


def pilots_of(
    experiment: Experiment, captures: bool | None = None, recorded: list[ComplexArray] | None = None
) -> list[Pilots]:
    """Return each tracked group's pilots, or nothing where the known signal comes with each frame."""
    link, tracked = experiment.link, experiment.tracked
    captures = experiment.takes_captures if captures is None else captures
    if link.pilots == "reference" or experiment.pilotless or experiment.sounded:
        return []
    payload = None
    if data := experiment.data:
        # In a capture, short slots spread the pilots out, which pins the frequency down.
        training, symbols = data.training or (21 if captures else 20), data.payload or (42 if captures else 80)
        require(
            training >= max(group.tap_count for group in tracked),
            "data.training must be at least as long as the taps. Raise it.",
        )
        payload = Payload(Constellation(data.modulation), training, symbols, data.seed, cyclic=captures)
    # A stream's groups share the codes, each under a scrambling of its own. A capture's pilots must repeat instead.
    counts = [group.users for group in tracked]
    most = sum(counts) if captures else max(counts)
    with blaming("link.pilots"):
        if recorded:
            codes = np.hstack(recorded) if captures else max(recorded, key=lambda each: each.shape[1])
        elif isinstance(link.pilots, Path):
            codes = read_codes(link.pilots, most)
        else:
            codes = kasami_codes(most) if link.pilots == "kasami" else zadoff_chu_codes(most, link.pilot_length)
    if captures:
        return [Pilots(own, None, payload) for own in np.split(codes, np.cumsum(counts)[:-1], axis=1)]
    return [
        Pilots(codes[:, most - group.users :], index if len(tracked) > 1 else None, payload)
        for index, group in enumerate(tracked)
    ]


def sent_by_users(experiment: Experiment, captures: bool | None = None) -> list[Pilots]:
    """Return what a simulated user, or a radio's own transmitter, sends."""
    if experiment.sounded:
        return [Pilots(np.ones((1, group.users), complex)) for group in experiment.tracked]
    kind = experiment.pilotless
    return [Pilots(sent_without_pilot(kind))] if kind else pilots_of(experiment, captures)


def stated_alpha(experiment: Experiment, symbol_rate: float | None) -> float | None:
    link = experiment.link
    if link.coherence_time_s is None:
        return link.alpha
    require(
        symbol_rate, "link.coherence_time_s needs a symbol rate. Give frontend.sample_rate_hz, or link.alpha instead."
    )
    return math.exp(-1 / (link.coherence_time_s * (symbol_rate or 1)))


def usual_capture(experiment: Experiment) -> int:
    """Return the symbols of a capture where tracker.block is not given."""
    return 2048 if experiment.pilotless else 252
