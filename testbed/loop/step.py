"""What the loop shows of itself after each frame."""

from dataclasses import dataclass, field

from drivers.frontend import Frame
from drivers.support.numerics import ComplexArray
from testbed.estimation.estimator import user_names


@dataclass(frozen=True)
class UserStep:
    found: bool | None  # None if the tracker cannot tell
    azimuth_deg: float | None  # of the strongest path
    predicted_mse_db: float  # NaN if the tracker predicts none for each user
    heldout_nmse_db: float = float("nan")
    predicted_nmse_db: float = float("nan")


@dataclass(frozen=True, eq=False)
class GroupStep:
    symbol: int  # the last that was used, or −1
    channel: ComplexArray  # (users, taps, elements); zero until a pilot has been heard
    weights: ComplexArray  # (elements, chains), as last applied
    predicted_mse_db: float  # infinite until then, and NaN if the tracker predicts none
    true_channel: ComplexArray | None = field(default=None, kw_only=True)  # where the world gives one
    found: bool | None = field(default=None, kw_only=True)  # None if the tracker cannot tell
    azimuth_deg: float | None = field(default=None, kw_only=True)  # of the first user's strongest path
    predicted_high_db: float = field(default=float("nan"), kw_only=True)  # an upper limit of the error
    users: tuple[UserStep, ...] = field(default=(), kw_only=True)
    # Errors over the channel's power. The first is that of the last few dozen probes, and NaN without any.
    heldout_nmse_db: float = field(default=float("nan"), kw_only=True)
    predicted_nmse_db: float = field(default=float("nan"), kw_only=True)


@dataclass(frozen=True, eq=False)
class Step(GroupStep):
    """The first tracked group's fields, each group's by name, and the frame itself."""

    groups: dict[str, GroupStep]
    frame: Frame

    def users_by_name(self) -> dict[str, UserStep]:
        """Return every user of every group."""
        own = (zip(user_names(name, len(each.users)), each.users, strict=True) for name, each in self.groups.items())
        return {name: user for pairs in own for name, user in pairs}
