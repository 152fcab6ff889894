"""What a page or the terminal says, in the order in which it is read."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Account:
    verdict: list[str] = field(default_factory=list)  # in plain sentences
    troubled: bool = False  # something failed, or a user was lost
    figures: list[tuple[str, str, str]] = field(default_factory=list)  # the few that matter: name, value and meaning
    table: list[list[str]] = field(default_factory=list)  # the headings, and then the rows
    legend: str = ""  # under the table
    notes: list[str] = field(default_factory=list)
    details: list[tuple[str, str]] = field(default_factory=list)  # a page with a verdict folds them away
