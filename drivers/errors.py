"""The exceptions that the three packages raise."""


class TestbedError(Exception):
    """The root of every expected failure. Its message is fit to show to a user."""

    __test__ = False  # keeps pytest from collecting it by its name


class InputError(TestbedError, ValueError):
    """A file, setting or argument is wrong. Commands exit with status 2."""


class RadioError(TestbedError):
    """The radio, the link to it, or the disk failed. Commands exit with status 3."""


class EndOfStream(TestbedError):
    """A trace or a recording has no samples left."""
