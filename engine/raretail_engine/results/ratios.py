"""How much likelier an event is in one job than in another."""

from pydantic import Field

from raretail_engine.results.estimates import Interval
from raretail_engine.results.reply import PointStatus, Reply
from raretail_engine.results.rows import threshold_in_words

RATIO_HEADINGS = ["Threshold", "Ratio", "95% interval", "Attributable fraction", "Status"]


class RatioPoint(Reply):
    threshold: float
    ratio: float | None = Field(None, description="This job's probability over the other's")
    interval: Interval | None = Field(None, description="At 95%. It allows for a seed that the two jobs share")
    attributable_fraction: float | None = Field(None, description="1 - 1/ratio")
    status: PointStatus
    reason: str | None = Field(None, description="Why the point is not ok")


class Ratio(Reply):
    points: list[RatioPoint]


def ratio_in_words(point: RatioPoint) -> list[str]:
    return [
        threshold_in_words(point.threshold),
        "-" if point.ratio is None else f"{point.ratio:.4g}",
        "-" if point.interval is None else "{:.4g} to {:.4g}".format(*point.interval),
        "-" if point.attributable_fraction is None else f"{point.attributable_fraction:.4g}",
        point.status.replace("_", " "),
    ]
