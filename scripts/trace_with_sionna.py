"""Trace a walk through a Sionna RT scene, and write the file that `group.rays` reads.

    pip install sionna-rt       # without a GPU it needs LLVM: apt-get install libllvm19
    python scripts/trace_with_sionna.py simple_street_canyon walk.npz --array -30 0 6 --route -10 -4 1.5 -10 4 1.5

Places are x, y, z in the scene's metres. The array faces +x, or the way that --facing gives.
"""

import argparse
import sys

import numpy as np


def walk(corners: np.ndarray, speed_m_s: float, step_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's time, place and velocity."""
    legs = np.diff(corners, axis=0)
    reached = np.append(0, np.cumsum(np.linalg.norm(legs, axis=1)))
    walked = np.linspace(0, reached[-1], int(np.ceil(reached[-1] / step_m)) + 1)
    leg = np.minimum(np.searchsorted(reached, walked, side="right") - 1, len(legs) - 1)
    headings = legs[leg] / np.diff(reached)[leg, None]
    return walked / speed_m_s, corners[leg] + headings * (walked - reached[leg])[:, None], speed_m_s * headings


def trace(options: argparse.Namespace) -> dict[str, np.ndarray]:
    from sionna import rt

    scene = rt.load_scene(getattr(rt.scene, options.scene, options.scene))
    scene.frequency = options.carrier_hz
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    time_s, places, velocities = walk(np.reshape(options.route, (-1, 3)), options.speed, options.step)
    user = rt.Transmitter("user", position=places[0].tolist())
    scene.add(user)
    scene.add(rt.Receiver("array", position=options.array))
    solver, names = rt.PathSolver(), ("gain", "delay_s", "azimuth_deg", "elevation_deg", "doppler_hz")
    rays = {name: np.zeros((len(time_s), options.paths), complex if name == "gain" else float) for name in names}
    for row, (place, velocity) in enumerate(zip(places, velocities, strict=True)):
        user.position, user.velocity = place.tolist(), velocity.tolist()
        paths = solver(scene, max_depth=options.depth, refraction=False, samples_per_src=options.samples)
        real, imaginary, delay_s, azimuth, zenith, doppler_hz, valid = (
            np.array(each).ravel()
            for each in (*paths.a, paths.tau, paths.phi_r, paths.theta_r, paths.doppler, paths.valid)
        )
        azimuth_deg = (np.degrees(azimuth) - options.facing + 180) % 360 - 180
        gain = (real + 1j * imaginary) * (valid.astype(bool) & (abs(azimuth_deg) < 90))
        kept = np.argsort(-abs(gain))[: min(options.paths, np.count_nonzero(gain))]
        for name, values in zip(names, (gain, delay_s, azimuth_deg, 90 - np.degrees(zenith), doppler_hz), strict=True):
            rays[name][row, : len(kept)] = values[kept]
        print(f"\r{row + 1} of {len(time_s)} rows", end="", file=sys.stderr)
    print(file=sys.stderr)
    return rays | {"time_s": time_s, "carrier_hz": np.array(options.carrier_hz)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scene", help="one of Sionna RT's own by name, or a Mitsuba XML file")
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--array", type=float, nargs=3, required=True, metavar=("X", "Y", "Z"))
    parser.add_argument("--route", type=float, nargs="+", required=True, help="x y z of two or more corners")
    parser.add_argument("--facing", type=float, default=0.0, help="degrees from +x toward +y")
    parser.add_argument("--carrier-hz", type=float, default=28e9)
    parser.add_argument("--speed", type=float, default=1.4, help="in m/s")
    parser.add_argument("--step", type=float, default=0.05, help="metres between rows")
    parser.add_argument("--depth", type=int, default=3, help="the most reflections")
    parser.add_argument("--paths", type=int, default=12, help="how many of the strongest to keep")
    parser.add_argument("--samples", type=int, default=200_000, help="rays launched for each row")
    options = parser.parse_args()
    if (
        len(options.route) % 3
        or len(options.route) < 6
        or not np.diff(np.reshape(options.route, (-1, 3)), axis=0).any(axis=1).all()
    ):
        parser.error("--route takes x y z of two or more corners, each apart from the last")
    if min(options.speed, options.step, options.paths) <= 0:
        parser.error("--speed, --step and --paths must be above 0")
    try:
        rays = trace(options)
    except ImportError as error:
        parser.error(f"Sionna RT cannot load ({error}). Run: pip install sionna-rt")
    if not rays["gain"].any():
        parser.error("no path reaches the front of the array. Check --array, --facing and --route")
    np.savez_compressed(options.out, **rays)


if __name__ == "__main__":
    main()
