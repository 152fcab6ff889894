"""A run's summary in words, for the terminal and the report."""

import math
from typing import Any


def _db(value: float | None) -> str:
    return "not known" if value is None else f"{value:.1f} dB"


def _errors(summary: dict[str, Any]) -> str:
    return ", ".join(
        f"{word} {_db(summary[key])}"
        for word, key in (
            ("predicted", "steady_predicted_mse_db"),
            ("measured", "steady_measured_mse_db"),
            ("bound for this model", "steady_bound_db"),
        )
        if key != "steady_bound_db" or summary[key] is not None
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _following(summary: dict[str, Any]) -> str:
    if summary["acquired_at"] is None:
        return "never found"
    seconds = summary.get("acquired_s")
    when = f"at symbol {summary['acquired_at']:,}" if seconds is None else f"after {seconds:.3g} s"
    text = f"found {when}, lost {_counted(summary['times_lost'], 'time')}"
    text += f", {_counted(summary['paths'], 'path')} at the end"
    if summary.get("azimuth_deg") is not None:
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


def status_line(azimuth_deg: float | None, predicted_mse_db: float, found: bool | None) -> str:
    """Return the present state, for the terminal."""
    parts = [{True: "Found", False: "Searching", None: "Tracking"}[found]]
    parts += [] if azimuth_deg is None else [f"bearing {azimuth_deg:+.1f}°"]
    return ", ".join(parts + [f"error {predicted_mse_db:.0f} dB"] * math.isfinite(predicted_mse_db))


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    groups = summary["groups"]
    rows = [
        ("Steady error" + (f", {name}" if len(groups) > 1 else ""), _errors(group)) for name, group in groups.items()
    ]
    rows += [(f"Following {name}", _following(group)) for name, group in groups.items() if "acquired_at" in group]
    if summary.get("nmse_db") is not None:
        loss = f"{summary['beamforming_loss_db']:.2f} dB, and under 1 dB in {summary['within_1_db']:.0%} of the blocks"
        rates = summary["spectral_efficiency"], summary["known_spectral_efficiency"]
        rows += [("NMSE", _db(summary["nmse_db"])), ("Beamforming loss", loss)]
        rows.append(("Spectral efficiency", "{:.2f} bits a symbol; {:.2f} with the true channel".format(*rates)))
    if summary["nis"] is not None:
        rows.append(("NIS", f"{summary['nis']:.3f} (1 when the model fits)"))
    if summary.get("clock_offset_ppm") is not None:
        rows.append(("Transmitter's clock", f"{summary['clock_offset_ppm']:+.1f} ppm"))
    for user, ber in enumerate(summary.get("ber") or []):
        low, high = summary["ber_interval"][user]
        text = f"BER {ber:.2e} (95%: {low:.1e} to {high:.1e}), EVM {summary['evm_db'][user]:.1f} dB"
        if summary.get("steady_ber"):
            text += f", steady BER {summary['steady_ber'][user]:.2e}"
        if summary["known_ber"]:
            text += f"; known channel {summary['known_ber'][user]:.2e}, {summary['known_evm_db'][user]:.1f} dB"
        rows.append((f"Data, user {user + 1}", text))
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
