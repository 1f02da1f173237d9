"""The errors that the engine raises, and helpers for their wording."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


class RaretailError(Exception):
    """The base of every error that raretail raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One mistake in a spec. `column` counts from 1, within an expression."""

    field: str
    message: str
    column: int | None = None

    def __str__(self) -> str:
        place = self.field if self.column is None else f"{self.field}, column {self.column}"
        return f"{place}: {self.message}" if place else self.message


class SpecError(RaretailError, ValueError):
    """A spec cannot be run. `faults` names each field at fault."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "; ".join(map(str, self.faults))


class JobFailedError(RaretailError):
    """A job was accepted but could not give a number, for instance because its model blew up."""


class InterruptedRunError(JobFailedError):
    """A segment, a disk or a cluster failed. That says nothing about a run's settings, and the run can go on later."""


def refusal(field: str, message: str, column: int | None = None) -> SpecError:
    return SpecError(Fault(field, message, column))


def printable(text: str, limit: int = 2000) -> str:
    """Text that is safe in a terminal, a log line, JSON and any database."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown if len(text) <= limit else shown + "..."


def quoted(text: object) -> str:
    return f"'{printable(str(text), 60)}'"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown word: the nearest known one, or else the choices."""
    by_lower_case = {name.lower(): name for name in sorted(known)}
    if nearest := get_close_matches(word[:100].lower(), by_lower_case, n=1):
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    return "choose from " + ", ".join(list(by_lower_case.values())[:20]) if by_lower_case else "there are none"
