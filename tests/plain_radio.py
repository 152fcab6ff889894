"""A plug-in radio that gives no truth. The tests know its channel, since they made it."""

import numpy as np

import testbed
from drivers import Capabilities, Frame, Geometry
from tests.support import db, gaussian, ray

ELEMENTS, CHAINS, PERIOD, RATE_HZ = 8, 2, 1260, 126e3  # a capture every 10 ms
CODE = np.random.default_rng(1).choice([-1, 1], 63)


class PlainRadio:
    """One wave from `azimuth_deg`, which turns by `turning_deg` a capture. Each capture has a phase of its own."""

    def __init__(self, seed=0, rough=False, level=1.0, turning_deg=0.0, heard_until=np.inf):
        self.random, self.level, self.turning_deg, self.heard_until = (
            np.random.default_rng(seed),
            level,
            turning_deg,
            heard_until,
        )
        self.azimuth_deg, self.count = 20.0, 0
        self.leak = 0.25j * rough * (np.eye(ELEMENTS, k=1) + np.eye(ELEMENTS, k=-1))
        self.tilt, self.cables = (
            rough * gaussian(self.random, ELEMENTS) / 3,
            np.exp(1j * rough * np.arange(ELEMENTS) ** 2),
        )
        self.capabilities = Capabilities(
            elements=ELEMENTS, chains=CHAINS, geometry=Geometry.line(ELEMENTS), contiguous=False, symbol_rate_hz=RATE_HZ
        )

    def response(self, azimuth_deg):
        alone = ray(ELEMENTS, azimuth_deg) * (1 + self.tilt * np.sin(np.radians(2 * azimuth_deg)))
        return self.cables * (alone + self.leak @ alone)

    def true_azimuth_deg(self, symbol):
        return self.azimuth_deg + self.turning_deg * (symbol // PERIOD)

    def turn(self, azimuth_deg):
        self.azimuth_deg = azimuth_deg

    def capture(self, schedule):
        start, self.count = self.count * PERIOD, self.count + 1
        channel = self.response(self.true_azimuth_deg(start)) * np.exp(7j * self.random.random())
        sent = np.resize(CODE, schedule.symbols) * (self.count <= self.heard_until)
        heard = np.outer(sent, channel) + 0.5 * gaussian(self.random, schedule.symbols, ELEMENTS)
        samples, weights = self.level * heard @ schedule.weights[0].conj(), schedule.weights
        return Frame(
            sequence=self.count - 1,
            start=start,
            samples=samples,
            weights=weights,
            block=schedule.block,
            continuous=False,
        )

    def close(self):
        self.count = 0

    def scene(self, captures=100, **tracker):
        testbed.register_driver("plain", lambda options: self)
        tracker |= {"duration_s": captures * PERIOD / RATE_HZ, "block": 126}
        np.save("code.npy", CODE)
        return {
            "frontend": {"driver": "plain"},
            "link": {"pilots": "code.npy"},
            "group": [{"name": "user", "track": True}],
            "tracker": tracker,
        }

    def error_db(self, result):
        """Of the estimates after the first fifth, with the phase that cannot be known taken out."""
        late = slice(len(result.symbol) // 5, None)
        true = self.level * np.array([self.response(self.true_azimuth_deg(each)) for each in result.symbol[late]])
        ours, power = result.channel[late, 0, 0], np.sum(abs(true) ** 2)
        return db((power + np.sum(abs(ours) ** 2) - 2 * np.sum(abs(np.vecdot(ours, true)))) / power)

    def register_told(self, name, error_db):
        """Register a tracker that is told the channel with an error of this size, which its own beams cannot see."""
        true = self.level * self.response(self.azimuth_deg)
        miss = self.level * ray(ELEMENTS, np.degrees(np.arcsin(np.sin(np.radians(self.azimuth_deg)) - 0.5)))

        class Told:
            channel = (true + 10 ** (error_db / 20) * miss)[None, None]

            def __init__(self, setup):
                pass

            def next_weights(self):
                return np.column_stack([true, true * (-1) ** np.arange(ELEMENTS)])

            def update(self, samples, pilots, weights):
                pass

        testbed.register_estimator(name, Told)
