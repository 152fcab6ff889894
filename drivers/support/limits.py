"""Sizes beyond which input is refused before anything is allocated."""

from drivers.support.errors import InputError, require

MAX_ELEMENTS = 4096
MAX_STATES = 8192
MAX_USERS = 256
MAX_TAPS = 64
MAX_SUBCARRIERS = 4096
MAX_SOUNDING_VALUES = 1 << 20  # users × subcarriers × elements
MAX_FRAME_SYMBOLS = 1 << 22
MAX_MESSAGE_BYTES = 1 << 28
MAX_TEXT_BYTES = 1 << 28
MAX_LOADED_BYTES = 1 << 32  # for what cannot be streamed: compressed archives and old .mat files


def check_sounding(users: int, subcarriers: int, elements: int) -> None:
    require(
        users * subcarriers * elements <= MAX_SOUNDING_VALUES,
        f"{users} users × {subcarriers} subcarriers × {elements} elements is above the limit of "
        f"{MAX_SOUNDING_VALUES:,} values in a sounding. Take fewer of one.",
    )


def check_loadable(name: object, size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"{name}: unpacks to {size / 2**30:.1f} GiB, above the limit of {MAX_LOADED_BYTES >> 30} GiB for files "
            "that must be loaded whole. Save it uncompressed, as .npy or as SigMF."
        )
