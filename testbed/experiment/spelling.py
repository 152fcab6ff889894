"""Helping with a name that is nearly right."""

from collections.abc import Iterable
from difflib import get_close_matches


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    close = get_close_matches(name.lower(), known, n=1, cutoff=0.6) or [
        each for each in known if each.startswith(name.lower())
    ]
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."
