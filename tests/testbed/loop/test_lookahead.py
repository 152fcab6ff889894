import pytest

import testbed

SMALL = {"array.elements": 8, "tracker.symbols": 63 * 1200}


def frames(settings=None):
    """Return each frame's blocks, and whether the user was found after it."""
    with testbed.start("hall", SMALL | (settings or {})) as loop:
        return [(len(step.frame.samples) // 63, step.found) for step in loop][:-1]


def test_frames_start_short_and_grow_to_four_times_while_the_user_is_held():
    blocks = [count for count, _ in frames()]
    assert blocks[0] == 4 and blocks == sorted(blocks) and blocks[-1] == 128


@pytest.mark.slow
def test_frames_are_short_again_once_the_user_is_lost():
    seen = frames({"tracker.symbols": 63 * 2000, "link.snr_db": 0, "group.0.shadow_s": [0.3, 1], "room.reflection": 0})
    longest = max(index for index, (count, _) in enumerate(seen) if count == 128)
    assert not seen[longest][1] and {count for count, _ in seen[longest + 1 :]} == {32}


@pytest.mark.parametrize(
    ("settings", "blocks"),
    [
        ({"tracker.lookahead": 8}, 8),
        ({"tracker.adapt_lookahead": False}, 32),
        ({"tracker.lookahead": 1, "tracker.adapt_lookahead": True, "tracker.symbols": 63 * 60}, 1),
    ],
)
def test_a_lookahead_that_is_fixed_stays(settings, blocks):
    assert {count for count, _ in frames({"tracker.symbols": 63 * 600} | settings)} == {blocks}
