"""Contestants take turns, so that a busy moment hits all alike, and each figure is a median."""

from collections.abc import Callable
from typing import Any

import numpy as np


def medians(contestants: dict[Any, Callable[[], float]], repeats: int) -> dict[Any, float]:
    rounds = [[measure() for measure in contestants.values()] for _ in range(1 + repeats)]
    return dict(zip(contestants, np.median(rounds[1:], axis=0).tolist(), strict=True))  # the first warms up
