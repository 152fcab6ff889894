"""Loading pyadi-iio only when a kit is opened, so that simulation needs no libiio."""

import ctypes.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType

from drivers.support.errors import RadioError

_RELEASE = "the {} of release 0.25 or 0.26 from github.com/analogdevicesinc/libiio/releases"
_SOURCES = {"win32": _RELEASE.format("setup program"), "darwin": _RELEASE.format(".pkg")}
_PIN = 'run: pip install "pylibiio>=0.25,<1" pyadi-iio'


def _install() -> str:
    source = _SOURCES.get(sys.platform, "Debian, Ubuntu, Raspberry Pi OS: sudo apt-get install libiio0")
    return f"Install libiio 0.x ({source})"


def _installed(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "missing"


@contextmanager
def _preferring_libiio_0() -> Iterator[None]:
    """pylibiio loads whatever `find_library` names, which is 1.x where both are installed."""
    find = ctypes.util.find_library

    def older_first(name: str) -> str | None:
        found = find(name)
        if name == "iio" and found and not found.endswith(".so.0"):
            with suppress(OSError):
                ctypes.CDLL("libiio.so.0")
                return "libiio.so.0"
        return found

    ctypes.util.find_library = older_first
    try:
        yield
    finally:
        ctypes.util.find_library = find


def load_adi() -> ModuleType:
    """Return the `adi` module, or raise an error that holds the command which mends the installation."""
    binding = _installed("pylibiio")
    try:
        with _preferring_libiio_0():
            import adi
            import iio
    except (ImportError, OSError, AttributeError, TypeError) as error:  # a missing library is none of them reliably
        if isinstance(error, ImportError) or not binding.startswith("0."):
            raise RadioError(f"pyadi-iio cannot load with pylibiio {binding} ({error}). To mend it, {_PIN}") from error
        raise RadioError(f"pylibiio {binding} finds no libiio that matches it ({error}). {_install()}.") from error
    if iio.version[0] >= 1:
        raise RadioError(
            f"libiio {iio.version[0]}.{iio.version[1]} with pylibiio {binding} keeps stale buffers and cuts cyclic "
            f"ones short. {_install()}, and {_PIN}"
        )
    return adi


def library_versions() -> str:
    load_adi()
    import iio

    packages = ", ".join(f"{name} {_installed(name)}" for name in ("pyadi-iio", "pylibiio"))
    return f"{packages}, libiio {iio.version[0]}.{iio.version[1]}"
