"""Measured channel traces."""

from pathlib import Path

import numpy as np

from drivers.support.errors import InputError
from drivers.support.files import map_npy
from drivers.support.limits import MAX_ELEMENTS, check_loadable
from drivers.support.numerics import ComplexArray


def read_trace(path: Path, users: int, taps: int) -> tuple[ComplexArray, list[str]]:
    """Return (snapshots, users, taps, elements) at a mean ‖h‖² of 1 for each user, and warnings."""
    stored = map_npy(path)
    trace = stored[:, None, None, :] if stored.ndim == 2 else stored
    if trace.ndim != 4 or trace.shape[1:3] != (users, taps) or trace.shape[3] < 1:
        wanted = "(snapshots, elements)" if users == taps == 1 else f"(snapshots, {users}, {taps}, elements)"
        raise InputError(
            f"{path} is shaped {stored.shape}, but a group with users = {users} and taps = {taps} needs {wanted}. "
            "Reshape it, or change the group."
        )
    if trace.shape[3] > MAX_ELEMENTS:
        raise InputError(f"{path} has {trace.shape[3]} elements, above the limit of {MAX_ELEMENTS}. Is it transposed?")
    check_loadable(path, 16 * trace.size)
    whole = np.isfinite(trace).all(axis=(1, 2, 3))
    trace = np.array(trace[whole], complex)
    if len(trace) < 2:
        raise InputError(f"{path} has {len(trace)} rows without NaN, and at least 2 are needed.")
    power = np.mean(np.sum(abs(trace) ** 2, axis=(2, 3)), axis=0)
    if not power.all():
        raise InputError(f"{path}: a user's channel is zero throughout.")
    left_out = len(whole) - len(trace)
    warnings = [f"{path.name}: {left_out} of {len(whole)} rows hold NaN and were left out."] if left_out else []
    return trace / np.sqrt(power)[:, None, None], warnings
