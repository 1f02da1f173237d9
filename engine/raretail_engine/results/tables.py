"""A job's main table: its tail, or the passage times or levels that it asked for in place of one."""

import csv
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from raretail_engine.results.estimates import Interval, PassageTime, QuantilePoint
from raretail_engine.results.rows import HEADINGS, families_in_words, point_in_words, threshold_in_words
from raretail_engine.spec.job import JobSpec, sign_of


class Table(NamedTuple):
    question: str  # Its route, and its member of a result.
    headings: list[str]
    in_words: Callable[[Any], list[str]]


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _interval(interval: Interval | None, form: str) -> str:
    return "-" if interval is None else " to ".join(format(end, form) for end in interval)


def _passage_in_words(point: PassageTime) -> list[str]:
    return [
        threshold_in_words(point.threshold),
        _number(point.mean, ".2e"),
        _number(point.relative_error, ".1%"),
        _interval(point.interval, ".2e"),
        _number(point.rate, ".2e"),
        point.status.replace("_", " "),
        families_in_words(point),
    ]


def _quantile_in_words(point: QuantilePoint) -> list[str]:
    """With the digits that tell the interval's ends apart."""
    low, high = point.interval or (0.0, 0.0)
    digits = next((k for k in range(4, 15) if abs(high - low) * 10 ** (k - 2) >= abs(high) or high == low), 15)
    form = f".{digits}g"
    return [
        f"{point.probability:.4g}",
        _number(point.threshold, form),
        _interval(point.interval, form),
        _number(point.expected_shortfall, form),
        _interval(point.shortfall_interval, form),
        point.status.replace("_", " "),
        families_in_words(point),
    ]


TAIL = Table("tail", HEADINGS, point_in_words)
TAIL_OF_ONE_WEIGHT = Table(
    "tail",
    [heading for heading in HEADINGS if heading != "Weight"],
    lambda point: [cell for cell, heading in zip(point_in_words(point), HEADINGS, strict=True) if heading != "Weight"],
)
PASSAGE_TIMES = Table(
    "passage_times",
    ["Threshold", "Mean time", "Rel. error", "95% interval", "Rate", "Status", "Families"],
    _passage_in_words,
)
QUANTILES = Table(
    "quantiles",
    ["Probability", "Threshold", "95% interval", "Shortfall", "Its interval", "Status", "Families"],
    _quantile_in_words,
)


def table_for(spec: JobSpec) -> Table:
    tail = TAIL if len(getattr(spec.method, "weights", [])) > 1 else TAIL_OF_ONE_WEIGHT
    return PASSAGE_TIMES if spec.passage_time else QUANTILES if spec.probabilities else tail


def rarest(spec: JobSpec, points: Sequence[Any]) -> Any:
    """Of the points that are ok, or else that were reached. None if there are none."""

    def rarity(point: Any) -> float:
        return float(-point.probability if spec.probabilities else sign_of(spec) * point.threshold)

    reached = (point for point in points if point.status != "not_reached")
    return max(reached, key=lambda point: (point.status == "ok", rarity(point)), default=None)


def headline(spec: JobSpec, points: Sequence[Any]) -> str:
    if not (point := rarest(spec, points)):
        return "not reached" if points else ""
    asked, found, *_ = table_for(spec).in_words(point)
    words = "level {1} at {0}" if spec.probabilities else "{1} until {0}" if spec.passage_time else "{1} at {0}"
    return words.format(asked, found) + ("" if point.status == "ok" else ", unreliable")


def flat_rows(points: Sequence[PassageTime | QuantilePoint]) -> list[dict[str, Any]]:
    """An interval becomes two columns. A reason is left out, since it may quote a user's text."""
    rows = []
    for point in points:
        row: dict[str, Any] = {}
        for name, value in point.model_dump(exclude={"reason", "solved"}).items():
            ends = [name.replace("interval", end) for end in ("low", "high")]
            row |= dict(zip(ends, value or (None, None), strict=True)) if "interval" in name else {name: value}
        rows.append(row)
    return rows


def as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]) if rows else [])
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def points_csv(points: Sequence[PassageTime | QuantilePoint]) -> str:
    return as_csv(flat_rows(points))
