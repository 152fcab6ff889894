"""A helper process that lives no longer than its parent.

The parent writes one line to it and keeps the pipe open. However the parent ends, the pipe closes and the child
stops. The child answers with one line, its address.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from drivers.support.errors import RadioError

_START_S = 60.0
_NEW_PROCESS_GROUP = 0x200


def detached(platform: str) -> dict[str, Any]:
    """Return Popen's arguments by which Ctrl-C reaches only the parent, which then stops the child in good order."""
    return {"creationflags": _NEW_PROCESS_GROUP} if platform == "win32" else {"start_new_session": True}


class _Forked:
    """A copy of this process that runs a module's `main`, with as much of Popen as Child needs."""

    def __init__(self, main: Callable[[], None]) -> None:
        (its_input, to_it), (from_it, its_output) = os.pipe(), os.pipe()

        def become_child() -> None:
            os.setsid()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.dup2(its_input, 0)
            os.dup2(its_output, 1)
            for each in (its_input, to_it, from_it, its_output):
                os.close(each)
            sys.stdin, sys.stdout = os.fdopen(0, closefd=False), os.fdopen(1, "w", closefd=False)
            main()

        self._process = multiprocessing.get_context("fork").Process(target=become_child)
        self._process.start()
        os.close(its_input)
        os.close(its_output)
        self.stdin, self.stdout = os.fdopen(to_it, "wb"), os.fdopen(from_it, "rb")
        self.poll, self.terminate, self.kill = self._process.is_alive, self._process.terminate, self._process.kill

    def send_signal(self, number: int) -> None:
        if self._process.pid and self._process.is_alive():
            os.kill(self._process.pid, number)

    def wait(self, seconds: float) -> None:
        self._process.join(seconds)
        if self._process.is_alive():
            raise subprocess.TimeoutExpired("the helper process", seconds)


_spares: dict[str, _Forked] = {}


@contextmanager
def spare(module: str, main: Callable[[], None]) -> Iterator[None]:
    """Fork the module's next Child now, which saves its imports. Only for a command that has started no thread yet."""
    _spares[module] = _Forked(main)
    try:
        yield
    finally:
        if unused := _spares.pop(module, None):
            unused.kill()
            unused.stdin.close()
            unused.stdout.close()
            unused.wait(_START_S)


class Child:
    def __init__(self, module: str, greeting: str) -> None:
        forked = _spares.pop(module, None)
        self._process: _Forked | subprocess.Popen[bytes] = forked or subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            **detached(sys.platform),
        )
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            self._process.stdin.write(greeting.encode() + b"\n")
            self._process.stdin.flush()

    def address(self) -> str:
        assert self._process.stdout is not None
        watchdog = threading.Timer(_START_S, self._process.kill)
        watchdog.start()
        try:
            line = self._process.stdout.readline().decode().strip()
        finally:
            watchdog.cancel()
        if not line:
            raise RadioError("A helper process ended before it was ready; its own message is above.")
        return line

    def stop(self) -> None:
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        with suppress(OSError):
            process.stdin.close()
        if hasattr(signal, "SIGCONT"):
            process.send_signal(signal.SIGCONT)  # a frozen node must run again to mute its transmitter
        # On Windows terminate kills at once, so the closed pipe must have time to mute a transmitter.
        for nudge, wait_s in (
            (process.poll, 10.0 if sys.platform == "win32" else 0.5),
            (process.terminate, 3.0),
            (process.kill, 1.0),
        ):
            nudge()
            with suppress(subprocess.TimeoutExpired):
                process.wait(wait_s)
                break
        process.stdout.close()


def greeting() -> str:
    """In the child: the parent's line."""
    return sys.stdin.buffer.readline().decode()


def announce(address: str) -> threading.Event:
    """In the child: give the parent the address, and return an event that is set when it is time to stop."""
    stop = threading.Event()

    def watch() -> None:
        while os.read(0, 1024):
            pass
        stop.set()

    print(address, flush=True)
    os.dup2(2, 1)  # nobody reads the pipe any more
    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    return stop
