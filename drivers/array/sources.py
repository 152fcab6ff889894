"""The directions of the sources in a covariance."""

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.numerics import ComplexArray, RealArray, adjoint

_MOST_SOURCES, _ROUNDS = 8, 12


def azimuth_axis(geometry: Geometry) -> RealArray:
    return np.arange(-10 * geometry.azimuth_limit_deg, 10 * geometry.azimuth_limit_deg + 1) / 10


def source_directions(covariance: ComplexArray, geometry: Geometry, count: int | None = None) -> list[float]:
    """Return the azimuths of `count` sources, or of as many as there are eigenvalues that stand out, strongest first.

    Each is sought with the others projected out, in turn until none moves (Ziskind and Wax, 1988).
    """
    values, vectors = np.linalg.eigh(covariance)
    noise = float(np.median(values[: max(len(values) // 2, 1)]))
    count = count or int(np.clip(np.sum(values > max(4 * noise, 1e-3 * values[-1])), 1, _MOST_SOURCES))
    signal, azimuths = vectors[:, -count:] * np.sqrt((values[-count:] - noise).clip(0)), azimuth_axis(geometry)
    rays, chosen = geometry.steering(azimuths), list[int]()
    for _ in range(_ROUNDS):
        before = chosen.copy()
        for source in range(count):
            others = np.linalg.qr(rays[:, chosen[:source] + chosen[source + 1 :]])[0]
            rest = rays - others @ (adjoint(others) @ rays)
            caught = np.sum(abs(adjoint(rest) @ signal) ** 2, axis=1)
            chosen[source : source + 1] = [
                int(np.argmax(caught / np.sum(abs(rest) ** 2, axis=0).clip(0.02 * len(rays))))
            ]
        if chosen == before:
            break
    powers = np.sum(abs(np.linalg.lstsq(rays[:, chosen], signal)[0]) ** 2, axis=1)
    return [float(azimuths[chosen[source]]) for source in np.argsort(-powers)]
