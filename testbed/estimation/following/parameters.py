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
    group_cells: int = 25  # neighbours whose errors' correlation is kept, at most; an interferer's direction needs it
    power_floor: float = 0.022  # of one look's noise; it keeps every direction worth an occasional look
    first_memory: float = 4.0  # looks; the first few set a cell's power by themselves
    power_memory: float = 20.0  # looks over which a cell's power is averaged later
    faint_snr: float = 10.0  # of one look, under which a cell's estimate tells its power better than the samples do
    faint_memory: float = 130.0  # steps over which that is averaged
    blur_steps: float = 660.0  # for power to spread to the neighbouring cells, since clusters move
    hidden_steps: float = 200.0  # for a cell under an interferer, which no look corrects, to sink to the median
    hidden_snr: float = 0.3  # of one look, under which a cell counts as hidden
    damping: float = 0.74  # of a cell's second-order fading; near 0.7 its spectrum is flattest
    first_bandwidth: float = 0.077  # radians a step, at the start: a walker's
    least_bandwidth: float = 1e-4  # radians a step
    most_bandwidth: float = 0.6  # radians a step; faster fading cannot be followed
    spectrum_memory: float = 176.0  # steps over which a cell's Doppler shift and bandwidth are averaged,
    fades_memory: float = 6.0  # or so many of its coherence times, 1 / bandwidth, if that is longer
    doppler_gain: float = 3.0  # of learning a cell's Doppler shift, over that of its bandwidth; a car's must be caught
    most_pooling: float = 3.0  # by which all cells together learn their bandwidth faster than one does
    slow_nis: float = 1.2  # above which the cells are taken to fade faster than their model
    widening_gain: float = 1.5  # of their bandwidths' growth with that excess, over the rate of their other learning
    still_memory: float = 5.0  # coherence times over which the cells are averaged, to see whether they stand still
    still_pull: float = 0.2  # share of the way to that mean by which corrections must go for all bandwidths to halve
    jump_evidence: float = 7.0  # the log of the likelihood ratio at which the channel is taken to have jumped
    jump_model_error: float = 0.2  # of a prediction's usual power, which counts as noise in that ratio

    # Paths.
    most_paths: int = 12  # for each user
    rolloff: float = 0.35  # of the raised-cosine pulse, which spreads a path over the taps, unless the link gives it
    search_blocks: int = 238  # that are searched for a new path; a walker's Doppler shift holds about so long
    search_interval: int = 64  # blocks between two searches
    birth_snr: float = 16.5  # of a line over the whole search: noise passes it about once in 1,000 searches
    doppler_contrast: float = 27.0  # of a line over its neighbours in Doppler, or it is part of a fading cluster
    death_snr: float = 3.7  # a path's power over its variance, under which it is given back to the diffuse part
    most_cancelled: float = 0.6  # share of a path that the cells may cancel before it is given back to them
    corner_deviations: float = 5.0  # by which the channel's phase must miss its prediction for a corner
    corner_model_error: float = 0.0025  # of a prediction's usual power, which counts as noise in that test
    corner_phase: float = 0.3  # radians, by which each path is then in doubt
    corner_doppler: float = 0.1  # radians a step, likewise
    swerve_nis: float = 4.0  # of one capture, above which the paths' angular speeds are doubted as at birth
    # Process noise at birth, as variances a step. Angles and curvature are in radians rms across the aperture, and
    # amplitudes are relative. They suit a walker, and each is then learned.
    amplitude_noise: float = 2.3e-5
    phase_noise: float = 8e-6
    delay_noise: float = 1e-8  # in symbols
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
    noise_rate: float = 0.6  # of learning a noise, for each time constant of its state
    most_noise_rate: float = 0.0039  # a block; a quickly corrected state would otherwise learn from chance
    noise_memory: float = 170.0  # blocks over which corrections are summed at the most
    most_noise_growth: float = 1000.0  # over the noise at birth
    most_gain_noise: float = 5e-5  # of amplitude and phase; what fades faster belongs to the diffuse part
    phase_margin: float = 1.5  # by which the phase must vary more than the amplitude to count as the oscillator's
    oscillator_memory: float = 100.0  # blocks over which the two are compared

    # The filter and the beams.
    dynamic_range: float = 1e-6  # of a block's power, added to its noise: no linearisation is better than that
    most_rows: int = 192  # real measurements in one update, whose cost is cubic in them
    scan_share: float = 0.22  # of the beams, for directions that have not been looked at for long
    horizon_steps: float = 8.0  # ahead, at which a cell's error sets the worth of a look
    path_worth: float = 5.0  # of a look at a path, over one at a cell with the same error, since its gain lasts longer
    greed: float = 0.7  # the power of its worth to which a target's share of the beams is proportional
    unnulled_share: float = 0.6  # of the blocks, which see beside an interferer and leave it to the other chains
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
    explained_share: float = 0.6  # of the channel's power; if the strongest paths hold more, the phases are known

    # Health.
    error_scale: float = 1.1  # of the filter's own error, for what it does not model; the median over drawn scenes
    found_snr: float = 3.0  # the estimate's power over its error and a look's noise; the user is lost again under 1
    misfit_nis: float = 2.0  # above which the model is known not to fit

    retired: tuple[str, ...] = ()  # options that were given, and have no effect

    @property
    def warnings(self) -> list[str]:
        return [f"tracker.options.{name} is retired and has no effect. Leave it out." for name in self.retired]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Parameters":
        """Raise InputError for a name that is not here, or a value that makes no sense."""
        current = {name: value for name, value in options.items() if name not in RETIRED}
        for name, value in current.items():
            require(name in KINDS, f"tracker.options.{name} is not known. The follower has {', '.join(KINDS)}.")
            whole, may_be_zero = KINDS[name] is int, name in _OFF_AT_ZERO
            wanted = f"{'whole ' * whole}number {'from' if may_be_zero else 'above'} 0"
            require(
                type(value) in ((int,) if whole else (int, float))
                and (0 < value < 1e30 or (may_be_zero and value == 0)),
                f"tracker.options.{name} is {value!r}. Give a {wanted}.",
            )
        parameters = cls(**current, retired=tuple(name for name in options if name in RETIRED))
        require(parameters.damping < 1, f"tracker.options.damping is {parameters.damping}. Keep it under 1.")
        return parameters


KINDS = {each.name: each.type for each in fields(Parameters) if each.name != "retired"}
_RETIRED_NAMES = """
most_cells least_cells active_snr least_nis rescaling_blocks forgetting_steps most_slope lasting_lag chance_lasting
narrowing_gain least_evidence most_power heard_memory least_level level_memory surprise_memory most_widening
hidden_birth angle_contrast cancelling_memory inherited_share drift_memory split_nis most_error_growth
visible_share pooling_steps
"""
RETIRED = frozenset(_RETIRED_NAMES.split())
_OFF_AT_ZERO = "most_paths", "doppler_contrast", "noise_rate", "unnulled_share", "rolloff"
