"""What was checked at each point, what was found, and what was not checked."""

from typing import Literal

from pydantic import Field

from raretail_engine.results.reply import PointStatus, Reply

Hazard = Literal[
    "sampling",
    "heavy_weights",
    "missed_routes",
    "time_step",
    "rounding",
    "clone_noise",
    "unfinished_paths",
    "traps",
    "stationarity",
]
Outcome = Literal["cleared", "doubt", "unchecked"]


class AuditFinding(Reply):
    hazard: Hazard
    outcome: Outcome
    detail: str = Field(description="One sentence, with the figure behind it")


class AuditPoint(Reply):
    threshold: float | None = Field(description="Null for the level of a probability that was not reached")
    probability: float | None = Field(None, description="The one asked for, where the job looks for levels")
    status: PointStatus
    findings: list[AuditFinding] = Field(description="One for each hazard that the problem has")


class Audit(Reply):
    points: list[AuditPoint]


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def unchecked_in_words(details: list[str]) -> list[str]:
    """One line, or none."""
    return [f"Not checked: {'; '.join(dict.fromkeys(details))}."] if details else []
