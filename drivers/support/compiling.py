"""Compiling a function with Numba, which is slow to import and so is loaded only here."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def compiled(**options: bool) -> Callable[[Callable], Any]:
    """Compile a function on its first use, and keep the result on disk if there is a place that can be written."""
    from numba import njit  # slow to import

    def decorate(function: Callable) -> Any:
        try:
            return njit(cache=True, **options)(function)  # type: ignore[call-overload]
        except RuntimeError:
            return njit(**options)(function)  # type: ignore[call-overload]

    return decorate


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Say why nothing happens, if the block takes long. It must not run between two frames of a live radio."""
    notice = threading.Timer(4, logging.getLogger("testbed").info, ["Compiling %s. This is needed only once.", what])
    notice.start()
    try:
        yield
    finally:
        notice.cancel()
