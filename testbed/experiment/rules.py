"""Rules that span several keys."""

from drivers.radios.adi.kits import KITS
from drivers.registry import DRIVERS
from drivers.support.addresses import is_loopback, split_address
from drivers.support.errors import InputError, require
from testbed.experiment.schema import BUILT_IN_DRIVERS, Experiment, Group
from testbed.experiment.spelling import suggestion
from testbed.support.plugins import BEAM_DESIGNS, ESTIMATORS, STATISTICAL_DESIGNS


def _spelt(name: str, built_in: tuple[str, ...]) -> str:
    return name.strip().lower() if name.strip().lower() in built_in else name


def check_names(experiment: Experiment) -> None:
    """Raise InputError unless the driver, the tracker and the beam design are built in or plugged in."""
    for key, name, built_in, plugins in (
        ("frontend.driver", experiment.frontend.driver, BUILT_IN_DRIVERS, DRIVERS),
        ("tracker.model", experiment.tracker_name, (), ESTIMATORS),
        ("tracker.beams", experiment.tracker.beams, (), BEAM_DESIGNS),
    ):
        if name not in built_in and name not in plugins:
            known = dict.fromkeys([*built_in, *plugins.names()])
            raise InputError(f"{key} is {name!r}, which is not known. {suggestion(name, known)}")


def check_following(experiment: Experiment) -> None:
    table, name = experiment.tracker, experiment.tracker_name
    if not experiment.follows:
        require(not table.options, 'tracker.model = "statistics" takes no tracker.options. Remove them.')
        return
    require(
        name == "follow" or table.beams == "adaptive",
        f"tracker.beams is {table.beams!r}, but the tracker {name!r} chooses its own beams. Remove the key.",
    )
    model = f'tracker.model = "{name}"' + ("" if table.model else " (the default for a group without sectors)")
    require(
        table.beams not in STATISTICAL_DESIGNS,
        f"tracker.beams = {table.beams!r} needs statistics, and {model} has none. "
        "Choose adaptive, random, scan or full, or give sectors or statistics.file.",
    )
    for key, used, reason in (
        ("tracker.cycle", table.cycle, "its beams never repeat"),
        ("statistics.refresh", experiment.statistics.refresh, "it is always looking around"),
        (
            "data.decision_directed",
            experiment.data and experiment.data.decision_directed,
            "it learns from pilots alone",
        ),
    ):
        require(not used, f"{key} does not go with {model}: {reason}. Remove it.")


def check_rules(experiment: Experiment, to_run: bool) -> None:
    """Raise InputError for the first rule that is broken. Also settles the case of names and the groups' names."""
    frontend, link, array = experiment.frontend, experiment.link, experiment.array
    frontend.driver = _spelt(frontend.driver, BUILT_IN_DRIVERS)
    experiment.tracker.beams = _spelt(experiment.tracker.beams, (*BEAM_DESIGNS.built_in,))
    experiment.tracker.model = experiment.tracker.model and _spelt(experiment.tracker.model, (*ESTIMATORS.built_in,))
    if to_run:
        check_names(experiment)
    require(experiment.tracked, "no [[group]] has track = true. Mark the group whose channel you want.")
    for index, group in enumerate(experiment.group):
        group.name = group.name or f"group-{index + 1}"
        _check_group(group, f"group.{index}")
        _check_walk(experiment, group, f"group.{index}")
    names = [group.name for group in experiment.group]
    require(len(set(names)) == len(names), "two groups have the same group.name. Rename one.")
    require((array.rows is None) == (array.columns is None), "a grid needs both array.rows and array.columns.")
    require(
        not (link.alpha and link.coherence_time_s), "link.alpha and link.coherence_time_s say the same thing. Keep one."
    )
    require(
        not (experiment.statistics.file and experiment.statistics.learn_from),
        "statistics.file and statistics.learn_from are both set. Keep one.",
    )
    require(
        (frontend.key is None) == (frontend.node_key is None),
        "frontend.key and frontend.node_key go together. Give both.",
    )
    require(
        not (experiment.tracker.cycle and experiment.tracker.probe_share),
        "tracker.probe_share would break up tracker.cycle. Remove one.",
    )
    traits = experiment.traits
    if frontend.driver == "remote":
        frontend.required_address()
    require(
        not frontend.emulate or frontend.driver == "remote" or (traits.simulated and frontend.driver != "sim"),
        f"frontend.emulate is for the kits, not for {frontend.driver!r}. Remove it.",
    )
    if link.pilots == "reference":
        require(not experiment.simulated, 'link.pilots = "reference" needs a recording or a stream. Choose "kasami".')
        require(
            link.reference_channel is not None or not traits.raw_iq,
            'link.pilots = "reference" needs link.reference_channel. Name the channel, from 0.',
        )
        require(
            [group.users for group in experiment.tracked] == [1]
            and not experiment.data
            and not experiment.takes_captures,
            'link.pilots = "reference" gives one known signal: track one user, without [data] or [waveform].',
        )
    _check_soundings(experiment)
    require(
        len(experiment.tracked) == 1 or not (experiment.takes_captures and experiment.data),
        "[data] on separate captures is for one group. Remove it, or track one.",
    )
    if link.band_hz:
        require(experiment.pilotless, 'link.band_hz is for link.pilots = "tone" or "unknown". Give waveform.offset_hz.')
        require(link.band_hz[0] < link.band_hz[1], f"link.band_hz is {link.band_hz}. Write [low, high].")
    if experiment.pilotless:
        require(
            [(group.users, group.tap_count) for group in experiment.tracked] == [(1, 1)] and not experiment.data,
            f'link.pilots = "{link.pilots}" cannot tell users or taps apart. Track one on one tap, without [data].',
        )
        require(
            link.pilots == "tone" or traits.raw_iq or frontend.chains != 1,
            'link.pilots = "unknown" compares chains with each other, so it needs two. Raise frontend.chains.',
        )
    require(
        not frontend.search_carrier or frontend.driver in (*KITS, "remote"),
        f"frontend.search_carrier is for the kits, not for {frontend.driver!r}. Remove it.",
    )
    if experiment.publish:
        require(
            is_loopback(split_address(experiment.publish.address, "publish.address")[0]) or experiment.publish.insecure,
            "publish.address is open to other computers, and GNU Radio has no keys. "
            "Use 127.0.0.1, or set publish.insecure = true.",
        )


def _check_soundings(experiment: Experiment) -> None:
    pilots, users = experiment.link.pilots, sum(group.users for group in experiment.tracked)
    if not experiment.sounded:
        require(not experiment.ofdm, '[ofdm] is for link.pilots = "srs" or "wifi", and for CSI files. Choose one.')
        return
    require(
        experiment.frontend.driver != "csi" or pilots in ("kasami", "srs", "wifi"),
        "a CSI file holds estimates, and needs no link.pilots. Remove the key.",
    )
    require(
        pilots != "wifi" or users == 1 or experiment.frontend.driver == "csi",
        'link.pilots = "wifi" does not tell senders apart. Track one user.',
    )
    require(not experiment.data, "[data] needs single-carrier pilots, not soundings. Remove it.")
    require(experiment.follows, 'tracker.model = "statistics" needs single-carrier pilots. Choose "follow".')


def _check_group(group: Group, key: str) -> None:
    for sector in group.sectors or []:
        require(
            len(sector) in (2, 4),
            f"{key}.sectors has {sector}. Give [from, to] in azimuth, or [from, to, from, to] with elevation.",
        )
        for low, high in zip(sector[::2], sector[1::2], strict=True):
            require(
                low <= high, f"{key}.sectors has [{low:g}, {high:g}], which is reversed. Write [{high:g}, {low:g}]."
            )
        require(
            max(map(abs, sector[:2])) <= 180 and max(map(abs, sector[2:]), default=0) <= 90,
            f"{key}.sectors has {sector}. Keep azimuth within ±180 degrees and elevation within ±90.",
        )

    require(
        group.taps in (None, group.tap_count),
        f"{key}.taps is {group.taps}, but it has {group.tap_count} sectors. Remove taps.",
    )
    require(
        group.profile is None or (len(group.profile) == group.tap_count and sum(group.profile) > 0),
        f"{key}.profile must have one weight for each of the {group.tap_count} taps, not all zero.",
    )


def _check_walk(experiment: Experiment, group: Group, key: str) -> None:
    placings = [name for name in ("rays", "route_m", "cdl") if getattr(group, name)]
    require(len(placings) < 2, f"{key} has both {' and '.join(placings[:2])}. Keep one.")
    if group.shadow_s:
        require(group.walks, f"{key}.shadow_s needs paths to fall on. Give rays, route_m or cdl.")
        require(group.shadow_s[0] < group.shadow_s[1], f"{key}.shadow_s is {group.shadow_s}. Write [from, to].")
    if not group.walks:
        return
    name, given = placings[0], len(group.rays_files) or len(group.routes) or group.users
    require(given == group.users, f"{key}.{name} is for {given} users, but there are {group.users}. Give one for each.")
    require(not (group.track and experiment.channel.trace), f"{key}.{name} and channel.trace both place it. Keep one.")
    require(not group.drift_deg, f"{key}.drift_deg turns sectors, and {name} takes their place. Remove it.")
    if room := experiment.room:
        require(room.holds(room.array_m), f"room.array_m is {room.array_m}, outside room.size_m. Move it inside.")
    for corner in (corner for route in group.routes for corner in route):
        require(room, f"{key}.route_m needs a [room]. Give room.size_m and room.array_m.")
        require(room and room.holds(corner), f"{key}.route_m has {corner}, outside room.size_m. Move it inside.")
