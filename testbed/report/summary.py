"""All of a summary's figures in words."""

from typing import Any


def in_db(value: float | None) -> str:
    return "not known" if value is None else f"{value:.1f} dB"


def _errors(summary: dict[str, Any]) -> str:
    high, bound = summary.get("steady_predicted_high_db"), summary["steady_bound_db"]
    text = f"predicted {in_db(summary['steady_predicted_mse_db'])}" + (
        "" if high is None else f" (at most {in_db(high)})"
    )
    text += f", measured {in_db(summary['steady_measured_mse_db'])}"
    return text if bound is None else f"{text}, bound for this model {in_db(bound)}"


def _rates(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if summary.get("sum_rate") is not None:
        rows.append(("SINR", in_db(summary["sinr_db"])))
    if summary.get("ahead_nmse_db") is not None:
        errors = "NMSE {ahead_nmse_db:.1f} dB; {held_nmse_db:.1f} dB if the estimate is held"
        rates = "{downlink_sum_rate:.2f} bits a symbol; {held_downlink_sum_rate:.2f} if the estimate is held"
        rows += [(f"{1e3 * summary['ahead_s']:.3g} ms ahead", errors.format(**summary))]
        rows += [("Downlink sum rate", rates.format(**summary))]
    return rows


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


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
    groups = summary["groups"]

    def labelled(label: str, name: str) -> str:
        return f"{label}, {name}" if len(groups) > 1 else label

    rows = [(labelled("Squared error", name), _errors(group)) for name, group in groups.items()]
    for name, group in groups.items():
        if group.get("direction_error_deg") is not None:
            rows.append((labelled("True bearing error", name), f"{group['direction_error_deg']:.2g}° rms"))
        if group.get("snr_db") is not None:
            rows.append((labelled("Channel's SNR", name), f"{in_db(group['snr_db'])}, with every element"))
        if group.get("nmse_db") is not None:
            loss = "{beamforming_loss_db:.2f} dB, and under 1 dB in {within_1_db:.0%} of the blocks"
            rates = "{spectral_efficiency:.2f} bits a symbol; {known_spectral_efficiency:.2f} with the true channel"
            rows += [(labelled("Beamforming loss", name), loss.format(**group))]
            rows += [(labelled("Spectral efficiency", name), f"{rates.format(**group)}. It leaves interferers out")]
        if group.get("innovation_db") is not None:
            rows.append((labelled("Innovation", name), f"{in_db(group['innovation_db'])} of each sounding's power"))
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
