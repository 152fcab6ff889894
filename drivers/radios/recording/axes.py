"""Which axis of a stored array is which."""

from pathlib import Path

import numpy as np

from drivers.support.errors import require

_SPELLINGS = {
    "time": "time times",
    "packet": "packet packets frame frames",
    "sample": "sample samples",
    "subcarrier": "subcarrier subcarriers frequency tone tones",
    "antenna": "antenna antennas element elements channel channels rx",
    "user": "user users stream streams tx",
    "iq": "iq",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
CLEARLY_LONGER = 8  # an axis this many times another is taken for time


def roles_of(axes: str) -> list[str]:
    words = axes.lower().replace(",", " ").split()
    unknown = [word for word in words if word not in _ROLES]
    require(not unknown, f"frontend.axes has {', '.join(unknown)}. Choose among {', '.join(_SPELLINGS)}.")
    return [_ROLES[word] for word in words]


def places_of(path: Path, shape: tuple[int, ...], axes: str, order: tuple[str, ...], time: str) -> list[int | None]:
    """Return the axis that has each role in `order`, if one has. "time" is taken for the role `time`."""
    roles = [time if role == "time" else role for role in roles_of(axes)]
    # MATLAB drops an array's last axes if they are of length 1, and others keep them.
    own = range(len(shape)) if len(roles) == len(shape) else [axis for axis, size in enumerate(shape) if size > 1]
    require(
        len(roles) == len(own) == len(set(roles)) and set(roles) <= set(order),
        f"{path} is shaped {shape}, but frontend.axes is {axes!r}. Name each axis once, from {', '.join(order)}.",
    )
    places = dict(zip(roles, own, strict=True))
    require(
        shape[places.get("iq", 0)] == 2 or "iq" not in places, f"{path} is shaped {shape}, so iq is not of length 2."
    )
    return [places.get(role) for role in order]


def arranged(part: np.ndarray, places: list[int | None]) -> np.ndarray:
    """Return an array with its axes in that order. A role that it lacks gets a length of 1."""
    named = [place for place in places if place is not None]
    moved = np.moveaxis(part, named, range(len(named)))
    return moved.reshape([1 if place is None else part.shape[place] for place in places])


def guessed(shape: tuple[int, ...], known: dict[str, int], elements: int | None, time: str) -> str | None:
    """Return the axes, if sizes alone tell them. `known` gives some roles' axes, and the rest are antenna and time."""
    left = [axis for axis, size in enumerate(shape) if size > 1 and axis not in known.values()]
    left.sort(key=shape.__getitem__)
    fitting = [axis for axis in left if shape[axis] == elements]
    if len(left) != 2 or not (
        len(fitting) == 1 or (not elements and shape[left[1]] >= CLEARLY_LONGER * shape[left[0]])
    ):
        return None
    antenna = (fitting or left)[0]
    roles = {axis: role for role, axis in known.items()} | {antenna: "antenna", sum(left) - antenna: time}
    return ",".join(roles[axis] for axis in sorted(roles))
