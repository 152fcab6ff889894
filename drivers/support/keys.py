"""What tables of options are made of."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from drivers.support.limits import MAX_ELEMENTS


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


AnyCase = BeforeValidator(folded)
Count = Annotated[int, Field(ge=1, lt=2**63), BeforeValidator(_not_a_switch)]
Elements = Annotated[Count, Field(le=MAX_ELEMENTS)]
Index = Annotated[int, Field(ge=0, lt=2**128)]
Positive = Annotated[float, Field(gt=0)]
Decibels = Annotated[float, Field(ge=-120, le=120)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)
