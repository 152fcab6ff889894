"""Each tracked group's part of a frame."""

from dataclasses import replace

import numpy as np

from drivers.frontend import Frame
from drivers.waveform.pilot_fit import fit_pilots
from testbed.assembly.estimators import TrackedGroup


def parts_of(frame: Frame, groups: list[TrackedGroup]) -> list[Frame]:
    """A group gets its own chains, and its own users' rows of a sounding."""
    if len(groups) == 1 and groups[0].chains == slice(0, frame.samples.shape[1]):
        return [frame]
    edges = np.cumsum([0, *(group.estimator.shape[0] for group in groups)])
    users = [slice(first, edges[index + 1]) for index, first in enumerate(edges[:-1])]
    if frame.offsets is not None and len(groups) > 1:
        heard = _without_the_others(frame, groups, users)
    else:
        heard = [group.sounder.own_samples(frame, own) for group, own in zip(groups, users, strict=True)]
    return [
        replace(
            frame,
            samples=np.ascontiguousarray(samples[:, group.chains]),
            weights=frame.weights[:, :, group.chains],
            offsets=None if frame.offsets is None else frame.offsets[own],
        )
        for group, samples, own in zip(groups, heard, users, strict=True)
    ]


def every_element(frame: Frame, groups: list[TrackedGroup]) -> list[Frame]:
    """Return each group's part of a frame's digitised elements, as if each were a chain."""
    assert frame.elements is not None
    whole = replace(frame, samples=frame.elements, weights=np.eye(frame.elements.shape[1], dtype=complex)[None])
    return parts_of(whole, [replace(group, chains=slice(0, whole.samples.shape[1])) for group in groups])


def _without_the_others(frame: Frame, groups: list[TrackedGroup], users: list[slice]) -> list[np.ndarray]:
    """A capture's pilots repeat, so another group's would not average out as noise does. All are fitted together."""
    assert frame.offsets is not None
    count, regressors = len(frame.samples), []
    for group, own in zip(groups, users, strict=True):
        assert group.pilots
        regressors.append(
            group.pilots.delayed(frame.start, count, group.estimator.shape[1], frame.offsets[own]).reshape(count, -1)
        )
    gains = fit_pilots(np.hstack(regressors), frame.samples).values
    pairs = zip(regressors, np.split(gains, np.cumsum([each.shape[1] for each in regressors])[:-1]), strict=True)
    fitted = [sent @ own for sent, own in pairs]
    return [frame.samples - sum(fitted) + own for own in fitted]
