"""Putting users into groups by their covariances, which the paper takes as given."""

from collections.abc import Sequence

import numpy as np

from drivers.array.geometry import Geometry
from drivers.support.errors import InputError
from drivers.support.numerics import ComplexArray, decibels


def group_users(covariances: Sequence[ComplexArray], likeness: float = 0.5) -> list[list[int]]:
    """Return lists of users' indices, for each user's tap covariances (taps, elements, elements).

    Users share a group while the mean cosine between their covariances, summed over taps, is above `likeness`.
    """
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import

    shapes = np.array([np.sum(each, axis=0).ravel() for each in covariances], complex).view(float)
    if not shapes.any(axis=1).all():
        raise InputError(f"Too little signal from user {int(shapes.any(axis=1).argmin())} to place it in a group.")
    labels = fcluster(linkage(shapes, "average", "cosine"), 1 - likeness, "distance") if len(shapes) > 1 else np.ones(1)
    return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels)]


def propose_groups(covariances: Sequence[ComplexArray], groups: list[list[int]], geometry: Geometry | None) -> str:
    """Return [[group]] tables for an experiment file. A sector is where a tap is within 3 dB of its peak."""
    azimuths, tables = np.arange(-90, 90.05, 0.1), []
    for number, users in enumerate(groups, 1):
        count = min(len(covariances[user]) for user in users)
        taps = np.mean([covariances[user][:count] for user in users], axis=0)
        powers = np.trace(taps, axis1=1, axis2=2).real
        lines = [
            f"[[group]]  # users {', '.join(map(str, users))}",
            f'name = "group-{number}"',
            "track = true",
            f"users = {len(users)}",
        ]
        if geometry is None:
            lines.append(f"taps = {count}")
        else:
            spectra = (geometry.power_by_azimuth(tap, azimuths) for tap in taps)
            sectors = [np.round(azimuths[each >= each.max() / 2][[0, -1]], 1).tolist() for each in spectra]
            lines += [f"sectors = {sectors}", f"profile = {np.round(powers / powers.sum(), 3).tolist()}"]
            lines.append(f"power_db = {decibels(powers.sum()):.1f}")
        tables.append("\n".join(lines) + "\n")
    return "\n".join(tables)
