"""Every tuning value of the follower. `[tracker.options]` overrides them.

Times are in steps: the time from one block to the next, with any dead time. A look is one block's measurement of one
direction by a beam aimed at it. The values were fitted to drawn scenes and a few standard ones, and few matter to
better than a factor of two.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from drivers.support.errors import require


@dataclass(frozen=True, kw_only=True)
class Parameters:
    # The diffuse part.
    oversampling: float = 1.4  # cells for each element; at 1, a cluster between two cells leaks into all
    most_cells: int = 96  # in the filter's state, whose cost is cubic; weaker cells count as noise
    least_cells: int = 11  # in the state however weak, so that a faint user still has an estimate
    active_snr: float = 0.5  # of one look, from which a cell is worth a place in the state
    power_floor: float = 0.022  # of one look's noise; it keeps every direction worth an occasional look
    first_memory: float = 4.0  # looks; the first few set a cell's power by themselves
    power_memory: float = 44.0  # looks over which a cell's power is averaged later
    least_nis: float = 0.5  # under which all powers fall together
    rescaling_blocks: float = 16.0  # in which they then follow it
    blur_steps: float = 660.0  # for power to spread to the neighbouring cells, since clusters move
    forgetting_steps: float = 18000.0  # for the power of a cell that is not confirmed to fall by e
    hidden_steps: float = 200.0  # for a cell under an interferer, which no look corrects, to sink to the median
    hidden_snr: float = 0.3  # of one look, under which a cell counts as hidden
    visible_share: float = 0.007  # of the user's power; an interferer that hides more than this is not believed to
    damping: float = 0.74  # of a cell's second-order fading; near 0.7 its spectrum is flattest
    first_bandwidth: float = 0.077  # radians a step, of a new cell: a walker's
    least_bandwidth: float = 1e-4  # radians a step
    most_bandwidth: float = 0.6  # radians a step; faster fading cannot be followed
    most_slope: float = 3.0  # the largest |c′| that a path may give a cell, in units of its bandwidth times its size
    spectrum_memory: float = 176.0  # steps over which a cell's Doppler shift and bandwidth are averaged
    # An estimate that stays correlated with an earlier one for longer than the model expects lowers all bandwidths.
    lasting_lag: float = 2.0  # between the two, in units of 1 / bandwidth; the model then expects a correlation of 0.3
    chance_lasting: float = 0.3  # excess correlation that is ignored, since a few fading cells show as much by chance
    narrowing_gain: float = 2.0  # fall of log(bandwidth) for each unit beyond that; a still channel halves a bandwidth
    least_evidence: float = 0.5  # cells' worth of power added to the correlation's divisor, so that noise counts less
    most_power: float = 1.0  # of a cell, over all that is heard from its direction
    heard_memory: float = 20.0  # looks over which that is averaged
    least_level: float = 0.8  # of all that is heard over what all cells expect, under which they fall together
    level_memory: float = 32.0  # blocks over which that is averaged, and in which they then follow it
    doppler_gain: float = 3.0  # of learning a cell's Doppler shift, over that of its bandwidth; a car's must be caught
    pooling_steps: float = 1050.0  # for a cell's bandwidth to approach the others', since they share a user
    surprise_memory: float = 67.0  # blocks of corrections twice their expected power that widen a bandwidth by e
    most_widening: float = 0.045  # of log(bandwidth) in a block; a sudden surprise means more power, not more speed

    # Paths.
    most_paths: int = 16  # for each user
    search_blocks: int = 238  # that are searched for a new path; a walker's Doppler shift holds about so long
    search_interval: int = 32  # blocks between two searches
    birth_snr: float = 16.5  # of a line over the whole search: noise passes it about once in 1,000 searches
    hidden_birth: float = 0.2  # that SNR grows by this share of the noise that an interferer adds, up to tenfold
    doppler_contrast: float = 27.0  # of a line over its neighbours in Doppler, or it is part of a fading cluster
    angle_contrast: float = 11.0  # of a line over the median direction, or it is a strong path's sidelobe
    death_snr: float = 3.7  # a path's power over its variance, under which it is given back to the diffuse part
    most_cancelled: float = 0.3  # share of its amplitude that the cells may take back; at 0.5 it explains nothing
    cancelling_memory: float = 100.0  # blocks over which that is averaged
    # Process noise at birth, as variances a step. Angles and curvature are in radians rms across the aperture, and
    # amplitudes are relative. They suit a walker, and each is then learned.
    amplitude_noise: float = 2.3e-5
    phase_noise: float = 8e-6
    curvature_noise: float = 7e-7
    direction_noise: float = 1e-8
    amplitude_rate_noise: float = 9e-10
    doppler_noise: float = 9e-10
    direction_rate_noise: float = 4e-10
    doppler_rate_noise: float = 3e-14
    oscillator_noise: float = 1e-5
    # Standard deviations at birth of what the search does not measure, in the same units.
    curvature_deviation: float = 0.16
    amplitude_rate_deviation: float = 0.0019
    direction_rate_deviation: float = 0.0024
    doppler_rate_deviation: float = 6e-5
    capture_pace: float = 6.0  # the most by which dead time makes a step count for more than one on a stream
    inherited_share: float = 0.53  # of a new path's log noise that is the strongest path's, since all share a user
    noise_rate: float = 0.6  # of learning a noise, for each time constant of its state
    most_noise_rate: float = 0.0039  # a block; a quickly corrected state would otherwise learn from chance
    noise_memory: float = 170.0  # blocks over which corrections are summed at the most
    most_noise_growth: float = 1000.0  # over the noise at birth
    most_gain_noise: float = 5e-5  # of amplitude and phase; what fades faster belongs to the diffuse part
    phase_margin: float = 1.5  # by which the phase must vary more than the amplitude to count as the oscillator's
    oscillator_memory: float = 100.0  # blocks over which the two are compared
    drift_memory: float = 88.0  # steps for the oscillator's steady turn to pass into the Doppler shifts

    # The filter and the beams.
    dynamic_range: float = 1e-6  # of a block's power, added to its noise: no linearisation is better than that
    split_nis: float = 3.2  # above which blocks are taken in halves, so that the model can adapt between them
    most_rows: int = 128  # real measurements in one update, whose cost is cubic in them
    scan_share: float = 0.22  # of the beams, for directions that have not been looked at for long
    most_error_growth: float = 3.2  # that a plan expects in a direction while it looks elsewhere
    first_block: int = 8  # symbols, until the user's speed is known
    most_turn: float = 0.28  # radians rms in a block, above which blocks are shortened

    # The elements' own gains.
    gains_memory: float = 2400.0  # blocks
    gains_interval: int = 96  # blocks between two solutions
    gains_deviations: float = 3.6  # by which the elements must differ before any gain is believed
    gains_ridge: float = 0.003  # of the median information, added to every axis
    teaching_share: float = 0.41  # of the channel's power that a path needs to teach them
    flatness: float = 0.815  # (mean |h|)² / mean |h|² above which the channel is one wave; scatter gives 0.79
    angular_flatness: float = 0.6  # the same over directions; unknown phases give about 0.7, and clusters 0.5
    steadiness: float = 0.55  # share of the channel that keeps its shape for 128 blocks; scatter gives under 0.5
    explained_share: float = 0.6  # of the channel's power; if all paths together hold more, the phases are known

    # Health.
    error_scale: float = 1.2  # of the filter's own error, for what it does not model; the median over drawn scenes
    found_snr: float = 3.0  # the estimate's power over its error and a look's noise; the user is lost again under 1
    misfit_nis: float = 2.0  # above which the model is known not to fit

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Parameters":
        """Raise InputError for a name that is not here, or a value that makes no sense."""
        kinds = {each.name: each.type for each in fields(cls)}
        for name, value in options.items():
            require(name in kinds, f"tracker.options.{name} is not known. The follower has {', '.join(kinds)}.")
            whole, may_be_zero = kinds[name] is int, name in _OFF_AT_ZERO
            wanted = f"{'whole ' * whole}number {'from' if may_be_zero else 'above'} 0"
            require(
                type(value) in ((int,) if whole else (int, float))
                and (0 < value < 1e30 or (may_be_zero and value == 0)),
                f"tracker.options.{name} is {value!r}. Give a {wanted}.",
            )
        parameters = cls(**options)
        require(parameters.damping < 1, f"tracker.options.damping is {parameters.damping}. Keep it under 1.")
        return parameters


_OFF_AT_ZERO = (
    "most_paths",
    "least_cells",
    "doppler_contrast",
    "angle_contrast",
    "inherited_share",
    "noise_rate",
    "visible_share",
)
