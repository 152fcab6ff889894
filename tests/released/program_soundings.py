"""A program that follows the released guide to OFDM."""

import sys

import numpy as np

import testbed
from drivers import Geometry

LINE, OFFSETS_HZ = Geometry.line(8), 312.5e3 * np.r_[-28:0, 1:29]


def response(time_s):
    noise = np.random.default_rng(round(1e6 * time_s)).standard_normal((56, 8, 2)) @ [0.1, 0.1j]
    return np.outer(np.exp(2j * np.pi * (20 * time_s - OFFSETS_HZ * 300e-9)), LINE.steering(20)) + noise


def on_arrays():
    follower = testbed.ChannelFollower(LINE, chains=2, subcarriers_hz=OFFSETS_HZ, coherent=True)
    for time_s in 0.002 * np.arange(100):
        weights = follower.next_weights()
        follower.update_response(response=response(time_s)[None] @ weights.conj(), weights=weights, time_s=time_s)
    assert abs(follower.paths[0].delay_s[0] - 300e-9) < 5e-9 and abs(follower.paths[0].doppler_hz[0] - 20) < 2
    assert follower.frequency_response(ahead_s=0.005).shape == follower.predict(0.005).shape == (1, 56, 8)
    assert 0 < follower.predicted_mse[0] < 0.1


def files():
    time_s = 0.002 * np.arange(100)
    np.savez("csi.npz", csi=list(map(response, time_s)), time_s=time_s, frequency_hz=OFFSETS_HZ)
    frontend = {"driver": "csi", "path": "csi.npz", "axes": "time,subcarrier,antenna", "chains": 2}
    result = testbed.run({"array": {"elements": 8}, "frontend": frontend, "group": [{"track": True}]})
    assert result.frequency_response().shape == (100, 1, 56, 8) and result.summary["innovation_db"] < -10
    assert abs(result.path_azimuth_deg[-1, 0, 0] - 20) < 1 and result.path_delay_s[-1, 0, 0] == 0
    simulated = testbed.run("nr-uplink", {"tracker.duration_s": 0.2, "tracker.ahead_s": 0.01}).summary
    assert {"sum_rate", "sinr_db", "ahead_nmse_db", "downlink_sum_rate"} <= set(simulated)


globals()[sys.argv[1]]()
