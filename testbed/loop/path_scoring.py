"""The paths that an estimator reports, kept beside the true direction and the beams'."""

import numpy as np

from drivers.array.aperture import Aperture
from drivers.frontend import Capabilities
from drivers.support.numerics import IntArray, RealArray
from testbed.estimation.estimates import Estimates
from testbed.loop.history import Binned, Thinned, steady_mean


class PathScorer:
    """Its rows are thinned just as the estimates' are."""

    def __init__(self, capabilities: Capabilities, rows: int, block: int, shape: tuple[int, ...]) -> None:
        self._aperture, self._calibrated = Aperture.of(capabilities.geometry), not capabilities.uncalibrated
        self._kept = Thinned(rows, (shape[0], shape[1] + 1, shape[2]), block, np.float32)  # the truth comes last
        self._delays = Thinned(rows, shape[:2], block, np.float32)
        self._errors, self.newest_azimuth_deg = Binned(3, block), np.full(shape[0], np.nan)

    def add(self, estimates: Estimates, tracked: IntArray, truth: tuple[IntArray, RealArray] | None) -> None:
        paths, aperture = estimates.paths, self._aperture
        assert paths is not None
        if aperture:
            self.newest_azimuth_deg = aperture.bearings_deg(paths[-1, :, 0, 3:])[0]
        true = np.full_like(paths[:, :, :1], np.nan)
        if truth is not None and aperture:
            _, own, theirs = np.intersect1d(estimates.symbols, truth[0], assume_unique=True, return_indices=True)
            true[own, :, 0, 3:] = truth[1][theirs] @ aperture.axes.T
            squares = aperture.apart_deg(paths[:, :, 0, 3:], true[:, :, 0, 3:]) ** 2
            columns = estimates.spans, np.isfinite(squares).sum(axis=1), np.nansum(squares, axis=1)
            self._errors.add(tracked, estimates.symbols, np.stack(columns, axis=1))
        self._kept.add(tracked, estimates.symbols, np.concatenate([paths, true], axis=2))
        delays = np.nan if estimates.path_delays_s is None else estimates.path_delays_s
        self._delays.add(tracked, estimates.symbols, np.broadcast_to(delays, paths.shape[:3]))

    def direction_error_deg(self) -> float | None:
        spans, counts, squares = self._errors.filled()[1].T
        mean = steady_mean(squares / np.where(counts, counts, np.nan), spans) if len(spans) else None
        return None if mean is None else float(np.sqrt(mean))

    def arrays(self, chosen: slice = slice(None)) -> dict[str, RealArray]:
        rows = self._kept.kept()[1][chosen]
        unknown = np.full(rows.shape[:3], np.nan)
        azimuth, elevation = self._aperture.bearings_deg(rows[..., 3:]) if self._aperture else (unknown, unknown)
        spread = self._aperture.azimuth_std_deg(rows[..., 3:], rows[..., 2]) if self._aperture else unknown
        spread = np.where(np.isfinite(azimuth) & self._calibrated, spread, np.nan)
        used = slice(max(int(np.isfinite(rows[..., 0]).sum(axis=2).max(initial=0)), 1))
        arrays = {
            "path_azimuth_deg": azimuth[:, :, used],
            "path_azimuth_std_deg": spread[:, :, used],
            "path_elevation_deg": elevation[:, :, used],
            "path_doppler_hz": rows[:, :, used, 1],
            "path_power_db": rows[:, :, used, 0],
            "path_delay_s": self._delays.kept()[1][chosen][:, :, used],
        }
        if self._aperture and np.isfinite(rows[:, :, -1, 3]).any():
            true = self._aperture.angles_deg(rows[:, :, -1, 3:])
            arrays |= {"true_azimuth_deg": true[0], "true_elevation_deg": true[1]}
        return {name: values.astype(np.float32) for name, values in arrays.items()}
