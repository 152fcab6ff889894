"""The exceptions that the three packages raise."""

from collections.abc import Iterator
from contextlib import contextmanager


class TestbedError(Exception):
    """The root of every expected failure. Its message is fit to show to a user."""

    __test__ = False  # keeps pytest from collecting it by its name


class InputError(TestbedError, ValueError):
    """A file, setting or argument is wrong. Commands exit with status 2."""


class RadioError(TestbedError):
    """The radio, the link to it, or the disk failed. Commands exit with status 3."""


class EndOfStream(TestbedError):
    """A trace or a recording has no samples left."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put a file's name, or a key's, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from error


class UselessRecording(InputError, RadioError):
    """What would be the radio's fault is, in a recording, the file's. Commands exit with status 2."""
