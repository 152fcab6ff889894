"""Faults of the rig are named with the key that mends them, and a healthy rig gains no warning."""

import numpy as np
import pytest

import testbed
from drivers import Chunk, EndOfStream, InputError, IqSource
from drivers.iq.gain_steps import SteadyGain
from tests.captures import FORMS, misfit_db, on_air, scene, sigmf
from tests.support import gaussian, ray

SAMPLES = 60_000
TIME = np.arange(SAMPLES)[:, None]
LATE = TIME >= 31_000


def air(channels=4, degrees=20, seed=0):
    return on_air(SAMPLES, channel=ray(channels, degrees), noise=0.4, seed=seed)


def tracked(samples, **frontend):
    return testbed.run(scene(sigmf(samples) | frontend))


def said(samples, **frontend):
    return " ".join(each for each in tracked(samples, **frontend).summary["warnings"] if "did not move" not in each)


def inspected(cli, samples):
    return cli("inspect", sigmf(samples)["path"], "--json").json


@pytest.mark.parametrize(
    ("channels", "board", "degrees", "words"),
    [(4, [2, 3], 90, "channels 2 and 3"), (6, [0, 1], -40, "channels 0 and 1"), (2, [1], 180, "channel 1")],
)
def test_a_step_of_phase_between_boards_names_the_channels(cli, channels, board, degrees, words):
    stepped = air(channels) * np.exp(1j * np.radians(degrees) * LATE * np.isin(np.arange(channels), board))
    assert f"The phase of {words} stepped" in said(stepped)
    (warning,) = inspected(cli, stepped)["warnings"]
    assert abs(int(warning.split("by ")[1].split("°")[0])) == pytest.approx(abs(degrees), abs=3)


def test_a_drift_of_phase_between_boards_is_said_once():
    assert said(air() * np.exp(1j * TIME / SAMPLES * [0, 0, 1, 1])).count("channels 2 and 3 drifted") == 1


@pytest.mark.parametrize("channels", [2, 3, 4, 8])
def test_a_source_that_moves_or_fades_is_no_fault(cli, channels):
    random, noise = np.random.default_rng(channels), air(channels) - on_air(SAMPLES, channel=ray(channels, 20), noise=0)
    pilot = on_air(SAMPLES, channel=np.ones(1), noise=0)
    moving = np.exp(1j * np.pi * (TIME / SAMPLES - 0.5) * np.arange(channels))
    fading = np.exp(2j * np.pi * TIME / SAMPLES * random.uniform(-2, 2, 5)) @ gaussian(random, 5, channels) / 2
    for channel in (moving, fading):
        assert inspected(cli, pilot * channel + noise)["warnings"] == []


@pytest.mark.parametrize("channels", [[1, 3], [0], [2]])
def test_i_and_q_swapped_on_some_channels(cli, channels):
    spoilt = np.where(np.isin(np.arange(4), channels), 1j * air().conj(), air())
    with pytest.raises(InputError, match=rf"swapped on channels? {channels[0]}.*swap_iq = \{channels}"):
        tracked(spoilt)
    fields = inspected(cli, spoilt)
    assert (fields["mirrored_channels"], fields["dead_channels"]) == (channels, [])
    assert misfit_db(tracked(spoilt, swap_iq=channels), ray(4, 20)) < -40


def test_cables_in_another_order():
    assert misfit_db(tracked(air()[:, [1, 2, 3, 0]], channel_order=[3, 0, 1, 2]), ray(4, 20)) < -40


@pytest.mark.parametrize("keys", [{"channel_order": [0, 1, 1, 2]}, {"channel_order": [1, 0]}, {"swap_iq": [4]}])
def test_channels_that_do_not_exist_are_refused(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        tracked(air(), **keys)


@pytest.mark.parametrize("when", [True, LATE], ids=["from the start", "later"])
@pytest.mark.parametrize("channel", [0, 2])
def test_an_input_that_has_only_its_noise_is_called_dead(cli, when, channel):
    spoilt = air() - on_air(SAMPLES, channel=ray(4, 20), noise=0) * (np.arange(4) == channel) * when
    assert f"channel {channel} seems dead" in said(spoilt)
    assert inspected(cli, spoilt)["dead_channels"] == [channel]


@pytest.mark.parametrize(("scale", "clipped"), [(12, True), (3, False), (0.01, False)])
def test_twelve_bits_that_clip_inside_sixteen(scale, clipped):
    counts = np.round(np.ascontiguousarray(scale * 2048 * air()).view(float)).clip(-2048, 2047).view(complex)
    summary = testbed.run(scene(FORMS["sc16"](counts / 32768))).summary
    assert bool(summary["frames_clipped"]) == clipped == any("clip" in each for each in summary["warnings"])


def test_a_fixed_lag_is_named_and_not_blamed_on_the_transmitter(cli):
    late = air()
    late[:, 2:] = np.roll(late[:, 2:], 10, axis=0)
    experiment = {"array": {"elements": 4}} | scene(sigmf(late))
    for call in (testbed.run, testbed.calibrate_array):
        with pytest.raises(InputError, match=r"channel 2 by \+10.*frontend\.realign"):
            call(experiment, {"frontend.realign": False})
    assert misfit_db(tracked(late), ray(4, 20)) < -40


class Chunks(IqSource):
    def __init__(self, samples, size):
        self.channels = samples.shape[1]
        self._left = [Chunk(start, samples[start : start + size]) for start in range(0, len(samples), size)]

    def next_chunk(self):
        if not self._left:
            raise EndOfStream
        return self._left.pop(0)


def levelled(samples, size):
    stage, chunks = SteadyGain(Chunks(samples.astype(np.complex64), size)), []
    with pytest.raises(EndOfStream):
        while True:
            chunks.append(stage.next_chunk())
    return np.concatenate([each.samples for each in chunks]), [note for each in chunks for note in each.notes]


@pytest.mark.parametrize("size", [100, 512, 5000, SAMPLES])
def test_a_step_in_the_gain_is_taken_out_whole_whatever_the_chunks(size):
    samples, notes = levelled(air() * np.where(LATE, 0.5, 1), size)
    assert np.sum(abs(samples / air() - 1).max(axis=1) > 0.05) < 10 and len(notes) == 1


@pytest.mark.parametrize(("channels", "taps"), [(2, 2), (2, 4), (3, 3), (1, 1)])
@pytest.mark.parametrize("noise", [0.1, 0.003, 0])
def test_a_transmitter_that_drops_is_left_as_it_is(channels, taps, noise):
    random = np.random.default_rng(taps)
    sent = gaussian(random, SAMPLES, 1) * np.where(LATE, 0.5, 1)
    heard = sum(np.roll(sent, tap) * gaussian(random, channels) for tap in range(taps))
    heard += noise * gaussian(random, SAMPLES, channels)
    samples, notes = levelled(heard, 4096)
    assert np.array_equal(samples, heard.astype(np.complex64)) and len(notes) <= 1
    assert all("left in" in note for note in notes)


def test_levelling_can_be_switched_off():
    stepped = air() * np.where(LATE, 0.5, 1)
    sizes = [np.linalg.norm(tracked(stepped, level_gain=each).channel[-1]) for each in (True, False)]
    assert sizes[0] > 1.4 * sizes[1] and "'s gain" not in said(stepped, level_gain=False)
