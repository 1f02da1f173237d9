"""The tail as rows: numbers for CSV and data frames, and words for people."""

import csv
import io
import math
from typing import Any

from raretail_engine.errors import printable
from raretail_engine.results.estimates import PassageTime, QuantilePoint, RouteShare, Tail, TailPoint
from raretail_engine.results.jobs import JobSummary
from raretail_engine.spec.job import JobSpec

COLUMNS = [
    "threshold",
    "probability",
    "log10_probability",
    "relative_error",
    "low",
    "high",
    "status",
    "weight",
    "families",
]
MOST_ROUTES_IN_WORDS = 6
HEADINGS = ["Threshold", "Probability", "Rel. error", "95% interval", "Status", "Weight", "Families"]


def tail_rows(tail: Tail) -> list[dict[str, Any]]:
    rows = (
        point.model_dump() | dict(zip(("low", "high"), point.interval or (None, None), strict=True))
        for point in tail.points
    )
    return [{column: row[column] for column in COLUMNS} for row in rows]


def tail_csv(tail: Tail) -> str:
    """No cell holds a user's text, so a spreadsheet finds no formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    writer.writerows(tail_rows(tail))
    return text.getvalue()


def observable_in_words(spec: JobSpec) -> str:
    text = printable(spec.observable.expression or "", 40)
    over = spec.observable.over
    return {"final": text, "mean": f"time average of {text}"}.get(over, f"{over} of {text}")


def event_in_words(spec: JobSpec, threshold: str = "threshold") -> str:
    passes = f"{'>' if spec.tail == 'upper' else '<'}{'=' * bool(spec.inclusive)} {threshold}"
    if spec.passage_time:
        return f"Mean time until {printable(spec.observable.expression or '', 40)} {passes}"
    until = f", until {printable(spec.until, 40)}" if spec.until else ""
    return f"{'Long-run ' * bool(spec.long_run)}P({observable_in_words(spec)} {passes}{until})"


def noise_bias_in_words(log_ratio: float, error: float) -> str:
    return (
        f"Runs at three times the clone noise put its bias at {log_ratio:+.1%} ± {error:.1%} far out, "
        "which the intervals include."
    )


def still_running_in_words(share: float) -> str:
    if not share:
        return "No path was still running at the horizon."
    return f"At the horizon, {100 * share:.3g}% of the weight was still running: `until` had not ended those paths."


def duration_in_words(seconds: float) -> str:
    units = ((86_400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    count = seconds / size
    return f"{math.ceil(count):,} {unit}" if count < 1e6 else f"{count:.1e} {unit}"


def progress_in_words(job: JobSummary) -> str:
    if job.status != "running":
        return "waiting for a worker" if job.status == "queued" else ""
    left = "" if job.seconds_left is None else f", about {duration_in_words(job.seconds_left)} left"
    return (job.phase or "planning") + left


def threshold_in_words(threshold: float) -> str:
    """With all the digits that one typed beside a large offset needs, but not those of one that was computed."""
    typed = f"{threshold:.14g}"
    return typed if float(typed) == threshold else f"{threshold:.10g}"


def routes_in_words(threshold: float, routes: list[RouteShare]) -> str:
    count = {2: "Two", 3: "Three", 4: "Four"}.get(len(routes), str(len(routes)))
    parts = [f"{route.share:.0%} through {printable(route.name, 80)}" for route in routes[:MOST_ROUTES_IN_WORDS]]
    rest = sum(route.share for route in routes[MOST_ROUTES_IN_WORDS:])
    listed = ("; " if any("," in part for part in parts) else ", ").join(
        parts + [f"{rest:.0%} through the rest"] * bool(rest)
    )
    return f"{count} ways past {threshold_in_words(threshold)}: {listed}."


def probability_in_words(point: TailPoint) -> str:
    if point.log10_probability is None:
        return "-"
    if point.probability is not None:
        return f"{point.probability:.2e}"
    exponent = math.floor(point.log10_probability)
    return f"{10 ** (point.log10_probability - exponent):.2f}e{exponent}"


def families_in_words(point: TailPoint | PassageTime | QuantilePoint) -> str:
    return "solved" if point.solved else "-" if point.families is None else f"{point.families:,.0f}"


def point_in_words(point: TailPoint) -> list[str]:
    return [
        threshold_in_words(point.threshold),
        probability_in_words(point),
        "-" if point.relative_error is None else f"{point.relative_error:.1%}",
        "-" if point.interval is None else "{:.2e} to {:.2e}".format(*point.interval),
        point.status.replace("_", " "),
        "-" if point.weight is None else str(point.weight),
        families_in_words(point),
    ]
