"""Built-in experiments that are another one with some keys changed."""

from typing import Any, NamedTuple


class Variant(NamedTuple):
    about: str
    base: str
    settings: dict[str, Any]


_ON_CDL: dict[str, Any] = {"room": None, "group.0.route_m": None, "tracker.duration_s": 0.5}
_CAR = {
    "room.size_m": [60.0, 40.0, 30.0],
    "room.array_m": [0.5, 20.0, 6.0],
    "group.0.route_m": [[30.0, 12.0, 1.5], [16.0, 24.0, 1.5]],
    "group.0.speed_m_s": 14.0,
    "tracker.block": 14,  # for every tracker alike, since the baselines cannot shorten their own
    "tracker.duration_s": 0.2,
}
# The kits' own layouts, on the simulator, which needs no libiio.
_LIKE_A_KIT: dict[str, Any] = {
    "frontend.driver": "sim",
    "frontend.emulate": None,
    "transmitter": None,
    "frontend.subarrays": True,
}
_LIKE_A_KIT |= {"frontend.phase_bits": 7, "frontend.sample_rate_hz": 750e3}
_PHASER = _LIKE_A_KIT | {"array.elements": 8, "array.spacing": 0.48, "frontend.chains": 2}
_XBAND = _LIKE_A_KIT | {"array.rows": 4, "array.columns": 8, "frontend.chains": 4}
_WALKING = {
    "group.0.route_m": [[3.5, 0.8, 1.0], [4.0, 3.8, 1.0], [5.5, 1.0, 1.0], [6.0, 3.6, 1.0]],
    "group.0.speed_m_s": 1.4,
    "tracker.duration_s": 6.0,
}
_LEFT = [[[9.0, 12.0, 1.5], [13.0, 14.5, 1.5]], [[14.0, 12.0, 1.5], [10.0, 14.0, 1.5]]]
_RIGHT = [[[8.0, 3.0, 1.5], [12.5, 1.5, 1.5]], [[15.0, 4.0, 1.5], [10.5, 3.5, 1.5]]]
_CELL = {
    "frontend.chains": 8,
    "room": {"size_m": [24.0, 16.0, 7.0], "array_m": [0.5, 7.0, 3.0], "reflection": 0.3},
    "group": [
        {"name": name, "track": True, "users": 2, "route_m": routes}
        for name, routes in (("left", _LEFT), ("right", _RIGHT))
    ],
    "tracker.duration_s": 2.0,
}

VARIANTS = {
    **{
        f"cdl-{model.lower()}": Variant(
            f"The array and the interferer of `hall`, on 3GPP's CDL-{model}.", "hall", _ON_CDL | {"group.0.cdl": model}
        )
        for model in "ABCDE"
    },
    "car": Variant("A car passes the array of `hall` at 14 m/s.", "hall", _CAR),
    "room": Variant("`phaser-room` in the simulator.", "phaser-room", _PHASER | {"tracker.duration_s": 12.0}),
    "room-walking": Variant("Someone walks at 1.4 m/s before a simulated Phaser.", "phaser-room", _PHASER | _WALKING),
    "xband-walking": Variant(
        "Someone walks at 1.4 m/s before a simulated X-band platform.", "phaser-room", _XBAND | _WALKING
    ),
    "cell": Variant("Two groups of two users walk through a hall, and send 5G's SRS.", "nr-uplink", _CELL),
}
