"""The follower's options, which `[tracker.options]` sets. docs/following.md says when to change each."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from drivers.support.errors import require


@dataclass(frozen=True, kw_only=True)
class Parameters:
    most_paths: int = 12  # for each user
    birth_snr: float = 16.5  # of a new path over the whole search: noise passes it about once in 1,000 searches
    oversampling: float = 1.4  # cells for each element; at 1, a cluster between two cells leaks into all
    group_cells: int = 25  # neighbours whose errors' correlation is kept, at most; an interferer's direction needs it
    scan_share: float = 0.22  # of the beams, for directions that have not been looked at for long
    unnulled_share: float = 0.6  # of the blocks, which see beside an interferer and leave it to the other chains
    first_block: int = 8  # symbols, until the user's speed is known
    most_turn: float = 0.28  # radians rms in a block, above which blocks are shortened
    found_snr: float = 3.0  # the estimate's power over its error and a look's noise
    rolloff: float = 0.35  # of the pulse that spreads a path over the taps, unless the link gives it

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Parameters":
        """Raise InputError for a name that is not here, or a value that makes no sense."""
        for name, value in options.items():
            require(name in KINDS, f"tracker.options.{name} is not known. The follower has {', '.join(KINDS)}.")
            whole, may_be_zero = KINDS[name] is int, name in ("most_paths", "unnulled_share", "rolloff")
            wanted = f"{'whole ' * whole}number {'from' if may_be_zero else 'above'} 0"
            require(
                type(value) in ((int,) if whole else (int, float))
                and (0 < value < 1e30 or (may_be_zero and value == 0)),
                f"tracker.options.{name} is {value!r}. Give a {wanted}.",
            )
        return cls(**options)


KINDS = {each.name: each.type for each in fields(Parameters)}
