"""Numba compiles on first use, and caches the result. That must not happen between two frames of a live radio."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Say why nothing happens, if the block takes long."""
    notice = threading.Timer(4, logging.getLogger("testbed").info, ["Compiling %s. This is needed only once.", what])
    notice.start()
    try:
        yield
    finally:
        notice.cancel()
