"""A run's summary in words, for the terminal and the report."""

import math
from typing import Any


def _db(value: float | None) -> str:
    return "not known" if value is None else f"{value:.1f} dB"


def _errors(summary: dict[str, Any]) -> str:
    high, bound = summary.get("steady_predicted_high_db"), summary["steady_bound_db"]
    text = f"predicted {_db(summary['steady_predicted_mse_db'])}" + ("" if high is None else f" (at most {_db(high)})")
    text += f", measured {_db(summary['steady_measured_mse_db'])}"
    return text if bound is None else f"{text}, bound for this model {_db(bound)}"


def _user(entry: dict[str, Any]) -> str:
    state = "found" if entry["found"] else "lost" if entry["ever_found"] else "never found"
    parts = [] if entry["found"] is None else [state]
    parts += [] if entry["azimuth_deg"] is None else [f"{'last ' * (not entry['found'])}at {entry['azimuth_deg']:.1f}°"]
    figures = (("predicted error", "predicted_mse_db"), ("NMSE", "nmse_db"), ("SINR", "sinr_db"))
    return (
        ", ".join(parts + [f"{word} {_db(entry[key])}" for word, key in figures if entry[key] is not None]) or "tracked"
    )


def _rates(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if summary.get("sum_rate") is not None:
        text = (
            "{sum_rate:.2f} bits a symbol at an SINR of {sinr_db:.1f} dB; {known_sum_rate:.2f} with the true channels"
        )
        rows.append(("Sum rate", text.format(**summary)))
    if summary.get("ahead_nmse_db") is not None:
        errors = "NMSE {ahead_nmse_db:.1f} dB; {held_nmse_db:.1f} dB if the estimate is held"
        rates = "{downlink_sum_rate:.2f} bits a symbol; {held_downlink_sum_rate:.2f} if the estimate is held"
        rows += [(f"{1e3 * summary['ahead_s']:.3g} ms ahead", errors.format(**summary))]
        rows += [("Downlink sum rate", rates.format(**summary))]
    return rows


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _following(summary: dict[str, Any], one_user: bool) -> str:
    if summary["acquired_at"] is None:
        return "never found" if one_user else "not every user was found"
    seconds = summary.get("acquired_s")
    when = f"at symbol {summary['acquired_at']:,}" if seconds is None else f"after {seconds:.3g} s"
    text = f"found {when}, lost {_counted(summary['times_lost'], 'time')}"
    if one_user and summary.get("azimuth_deg") is not None:
        text += f", the strongest at {summary['azimuth_deg']:.1f}° ± {summary['azimuth_std_deg']:.2g}°"
    error = summary.get("direction_error_deg")
    return text if error is None else f"{text}, direction within {error:.2g}° rms"


def describe_fading(fading: dict[str, Any]) -> str:
    if fading["model"] == "follow":
        return "followed with nothing known beforehand"
    if fading["model"] not in ("gauss-markov", "smooth"):
        return f"the tracker {fading['model']}"
    if "alpha" in fading:
        return f"alpha = {fading['alpha']:.10g}"
    return f"smooth, Doppler {fading['doppler']:.3g} cycles a symbol, damping {fading['damping']:.2g}"


def event_row(event: dict[str, Any]) -> tuple[str, str]:
    when = f"symbol {event['symbol']:,}" if event["time_s"] is None else f"{event['time_s']:.2f} s"
    return f"At {when}", event["kind"] + ("" if event["value"] is None else f": {event['value']}")


def status_line(users: list[tuple[str, bool | None, float | None]], error_db: float, high_db: float) -> str:
    """Return the present state for the terminal, from each user's name, whether it is found, and its bearing."""
    states = [
        {True: "found", False: "searching", None: "tracking"}[found]
        + ("" if azimuth is None else f", bearing {azimuth:+.1f}°")
        for _, found, azimuth in users
    ]
    if len(users) > 1:
        return "\n".join(f"{name}: {state}" for (name, *_), state in zip(users, states, strict=True))
    error = f", error {error_db:.0f} dB" * math.isfinite(error_db) + f" (at most {high_db:.0f})" * math.isfinite(
        high_db
    )
    return states[0].capitalize() + error


def _data(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for user, ber in enumerate(summary.get("ber") or []):
        low, high = summary["ber_interval"][user]
        text = f"BER {ber:.2e} (95%: {low:.1e} to {high:.1e}), EVM {summary['evm_db'][user]:.1f} dB"
        if summary.get("steady_ber"):
            text += f", steady BER {summary['steady_ber'][user]:.2e}"
        if summary["known_ber"]:
            text += f"; known channel {summary['known_ber'][user]:.2e}, {summary['known_evm_db'][user]:.1f} dB"
        rows.append((f"Data, user {user + 1}", text))
    return rows


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    groups, users = summary["groups"], summary.get("users", [])

    def labelled(label: str, name: str) -> str:
        return f"{label}, {name}" if len(groups) > 1 else label

    rows = [(labelled("Steady error", name), _errors(group)) for name, group in groups.items()]
    alone = {name: sum(each["group"] == name for each in users) < 2 for name in groups}
    rows += [
        (f"Following {name}", _following(group, alone[name]))
        for name, group in groups.items()
        if "acquired_at" in group
    ]
    rows += [
        (
            each["name"][0].upper() + each["name"][1:] if not alone[each["group"]] else f"User {each['name']}",
            _user(each),
        )
        for each in users
        if len(users) > 1
    ]
    for name, group in groups.items():
        if group.get("nmse_db") is not None:
            loss = "{beamforming_loss_db:.2f} dB, and under 1 dB in {within_1_db:.0%} of the blocks"
            rates = "{spectral_efficiency:.2f} bits a symbol; {known_spectral_efficiency:.2f} with the true channel"
            rows += [(labelled("NMSE", name), _db(group["nmse_db"]))]
            rows += [(labelled("Beamforming loss", name), loss.format(**group))]
            rows += [(labelled("Spectral efficiency", name), f"{rates.format(**group)}. It leaves interferers out")]
        if group.get("innovation_db") is not None:
            rows.append((labelled("Innovation", name), f"{_db(group['innovation_db'])} of each sounding's power"))
    rows += _rates(summary)
    if summary["nis"] is not None:
        rows.append(("NIS", f"{summary['nis']:.3f} (1 when the model fits)"))
    if summary.get("clock_offset_ppm") is not None:
        rows.append(("Transmitter's clock", f"{summary['clock_offset_ppm']:+.1f} ppm"))
    rows += [(labelled(label, name), text) for name, group in groups.items() for label, text in _data(group)]
    kept_up = "" if summary.get("real_time_share") is None else f", {summary['real_time_share']:.1%} of real time"
    if summary.get("carrier_hz"):
        rows.append(("Carrier", f"{summary['carrier_hz'] / 1e9:.9g} GHz"))
    if summary.get("spacing_wavelengths"):
        rows.append(("Spacing", f"{summary['spacing_wavelengths']:.3g} wavelengths"))
    states = "" if summary["states"] is None else f"{summary['states']} states, "
    if summary.get("duration_s") is not None:
        rows.append(("Air time", f"{summary['duration_s']:.4g} s"))
    silent = f", {summary['frames_without_pilot']:,} without a signal" * bool(summary["frames_without_pilot"])
    rows += map(event_row, summary.get("events", []))
    return [
        *rows,
        ("Model", states + describe_fading(summary["fading"])),
        ("Symbols", f"{summary['symbols']:,} at {summary['symbols_per_s']:,.0f} a second{kept_up}"),
        (
            "Frames",
            f"{summary['frames_sent']:,} sent, {summary['frames_received']:,} received, {summary['frames_lost']:,} "
            f"lost{silent}",
        ),
    ]


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return (
            describe_fading(value)
            if "model" in value
            else ", ".join(f"{key} = {_short(each)}" for key, each in value.items())
        )
    if isinstance(value, list):
        return ", ".join(f"[{_short(each)}]" if isinstance(each, list) else _short(each) for each in value) or "none"
    return "none" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def field_rows(fields: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(name, _short(value)) for name, value in fields.items() if name not in ("warnings", "bands")]
    return rows + [("band", _band(**each)) for each in fields.get("bands", [])]


def _band(level_db: float, azimuth_deg: float, **edges: list[float]) -> str:
    ((name, (low, high)),) = edges.items()
    unit = "Hz" if name == "band_hz" else "cycles a sample"
    return f"{low:g} to {high:g} {unit}: {level_db:.1f} dB, from {azimuth_deg:.1f}°"
