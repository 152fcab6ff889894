"""A run's summary in words, for the terminal and the report."""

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
        if key != "steady_bound_db" or "acquired_at" not in summary
    )


def _following(summary: dict[str, Any]) -> str:
    if summary["acquired_at"] is None:
        return "never found"
    text = f"found at symbol {summary['acquired_at']:,}, lost {summary['times_lost']} times"
    text += f", {summary['paths']} paths at the end"
    error = summary.get("direction_error_deg")
    return text if error is None else f"{text}, direction within {error:.2g}° rms"


def describe_fading(fading: dict[str, Any]) -> str:
    if fading["model"] == "follow":
        return "followed with nothing known beforehand"
    if "alpha" in fading:
        return f"alpha = {fading['alpha']:.10g}"
    return f"smooth, Doppler {fading['doppler']:.3g} cycles a symbol, damping {fading['damping']:.2g}"


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    groups = summary["groups"]
    rows = [
        ("Steady error" + (f", {name}" if len(groups) > 1 else ""), _errors(group)) for name, group in groups.items()
    ]
    rows += [(f"Following {name}", _following(group)) for name, group in groups.items() if "acquired_at" in group]
    if summary["nis"] is not None:
        rows.append(("NIS", f"{summary['nis']:.3f} (1 when the model fits)"))
    if summary.get("clock_offset_ppm") is not None:
        rows.append(("Transmitter's clock", f"{summary['clock_offset_ppm']:+.1f} ppm"))
    for user, ber in enumerate(summary.get("ber") or []):
        low, high = summary["ber_interval"][user]
        text = f"BER {ber:.2e} (95%: {low:.1e} to {high:.1e}), EVM {summary['evm_db'][user]:.1f} dB"
        if summary["known_ber"]:
            text += f"; known channel {summary['known_ber'][user]:.2e}, {summary['known_evm_db'][user]:.1f} dB"
        rows.append((f"Data, user {user + 1}", text))
    kept_up = "" if summary.get("real_time_share") is None else f", {summary['real_time_share']:.1%} of real time"
    return [
        *rows,
        ("Model", f"{summary['states']} states, {describe_fading(summary['fading'])}"),
        ("Symbols", f"{summary['symbols']:,} at {summary['symbols_per_s']:,.0f} a second{kept_up}"),
        (
            "Frames",
            f"{summary['frames_sent']:,} sent, {summary['frames_received']:,} received, {summary['frames_lost']:,} "
            "lost",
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
    return [(name, _short(value)) for name, value in fields.items() if name != "warnings"]
