"""The [ofdm] table."""

from typing import Annotated, Any, Literal

from pydantic import Field

from drivers.support.keys import Count, Index, Positive, Table

ForEachUser = Annotated[Index | Annotated[list[Index], Field(min_length=1)], Field(union_mode="left_to_right")]
SOUNDED = ("srs", "wifi")


class OfdmTable(Table):
    subcarrier_spacing_hz: Positive | None = None
    period_s: Positive | None = None
    resource_blocks: Annotated[Count, Field(le=272)] | None = None
    grid_blocks: Annotated[Count, Field(le=275)] | None = None
    first_block: Index = 0
    comb: Literal[2, 4, 8] = 2
    comb_offset: ForEachUser = 0
    cyclic_shift: ForEachUser = 0
    sequence_id: ForEachUser = 0
    bandwidth_hz: Positive | None = None
    subcarriers: Annotated[list[float], Field(min_length=1)] | None = None


def unsupported(keys: Any) -> str | None:
    """Return what to say of a key that asks for a part of the standard which is not here."""
    asked = [key for key in keys if any(word in key for word in ("hop", "port"))] if isinstance(keys, dict) else []
    advice = (
        "SRS is received on one port, with no hopping of frequency, group or sequence. Switch that off in the sender."
    )
    return f"ofdm.{asked[0]} is not supported: {advice}" if asked else None
