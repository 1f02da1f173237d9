"""Estimates made from a job's runs. No number is ever NaN or infinite: what is unknown is None."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from raretail_engine.results.audit import Audit
from raretail_engine.results.reply import PointStatus, Reply
from raretail_engine.results.trajectories import Trajectories

FigureKind = Literal["tail", "errors", "paths", "genealogy", "return_times", "return_levels", "crossing", "state"]
CheckName = Literal["noise_brute_force", "noise_halved", "time_step", "step_bias", "rounding", "watching"]
Interval = tuple[float, float]


class RouteShare(Reply):
    name: str
    share: float = Field(description="Of the probability")


class TailPoint(Reply):
    threshold: float
    probability: float | None = Field(None, description="Null if not reached, or if too small for a float")
    log10_probability: float | None = None
    relative_error: float | None = Field(None, description="The standard error over the probability")
    interval: Interval | None = Field(None, description="At 95%, with the step's bias where that was measured")
    status: PointStatus
    weight: int | None = Field(None, description="The index in `weights` that this point comes from")
    families: float | None = Field(None, description="The effective number of independent ancestors behind it")
    reason: str | None = Field(None, description="Why the point is unreliable")
    routes: list[RouteShare] = Field([], description="Where several ways lead to one of the job's thresholds")
    solved: bool = Field(False, description="Whether it was solved on listed states. The interval is then its bounds")


class Tail(Reply):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "points": [
                        TailPoint(
                            threshold=3,
                            probability=9.1e-06,
                            log10_probability=-5.04,
                            relative_error=0.05,
                            interval=(8.2e-06, 1.01e-05),
                            status="ok",
                            weight=0,
                            families=310,
                        ).model_dump(mode="json")
                    ]
                }
            ]
        }
    )

    points: list[TailPoint]
    notes: list[str] = Field([], description="How the equations were solved, and what bias that left")
    still_running: float | None = Field(
        None,
        description="With `until` and a horizon: the share of the weight that had not ended by then",
        exclude_if=lambda value: value is None,
    )


class PassageTime(Reply):
    threshold: float
    mean: float | None = Field(None, description="The time from the start until the observable first passes")
    rate: float | None = Field(None, description="One over the mean")
    relative_error: float | None = None
    interval: Interval | None = Field(None, description="Of the mean, at 95%, with the step's bias")
    status: PointStatus
    families: float | None = None
    reason: str | None = Field(None, description="Why the point is unreliable")
    solved: bool = Field(False, description="Whether it was solved on listed states. The interval is then its bounds")


class PassageTimes(Reply):
    points: list[PassageTime]
    notes: list[str] = []


class QuantilePoint(Reply):
    probability: float
    threshold: float | None = Field(None, description="The level that is passed with this probability")
    interval: Interval | None = Field(None, description="Of the threshold, at 95%")
    expected_shortfall: float | None = Field(None, description="The mean beyond it; null if too few paths decide that")
    shortfall_interval: Interval | None = None
    status: PointStatus
    families: float | None = None
    reason: str | None = Field(None, description="Why the point is unreliable")
    solved: bool = Field(False, description="Whether it was solved on listed states. The interval is then its bounds")


class Quantiles(Reply):
    points: list[QuantilePoint]


class WeightError(Reply):
    weight: int | None
    probability: float | None = None
    relative_error: float | None = None
    relative_error_per_run: float | None = Field(None, description="The paper's RE")
    families: float | None = None


class ErrorPoint(Reply):
    threshold: float
    brute_force_relative_error: float | None = Field(None, description="At the cost of the whole job")
    gain: float | None = Field(None, description="The cost of brute force for the same error, over the job's cost")
    by_weight: list[WeightError]
    exact_relative_error_per_run: list[float | None] | None = Field(
        None, description="For each weight of `tilted_gaussian`, from its variance formula"
    )


class Errors(Reply):
    points: list[ErrorPoint]


class Curve(Reply):
    times: list[float]
    values: list[float]


class RoutePaths(RouteShare):
    mean: list[float]
    samples: list[list[float]]


class Paths(Reply):
    """The paths that pass a threshold. Every flat list lies beside `times`."""

    threshold: float
    expression: str
    status: PointStatus
    weight: int | None = None
    families: float | None = None
    times: list[float]
    mean: list[float] | None = None
    standard_error: list[float] | None = Field(None, description="Of the mean. Null if one family has all the weight")
    quantiles: dict[str, list[float]] = Field({}, description="By level: 0.05, 0.25, 0.5, 0.75 and 0.95")
    samples: list[list[float]] = []
    killed_samples: list[Curve] = Field([], description="The last stretch of some paths that were killed")
    killed_fraction: list[float] = []
    ancestors: list[float] = Field([], description="Distinct ancestors of a run's final population, on average")
    fluctuation_path: Curve | None = None
    routes: list[RoutePaths] = Field([], description="The paths of each route, where there are several")


class Lineage(Reply):
    replica: int
    family: int = Field(description="Its ancestor at the start. Lineages of one family are not independent")
    outcome: float
    weight: float = Field(description="The weights of those in an event add up to its probability")
    segments: list[str] = Field(description="Their folders, beside `times`")


class Lineages(Reply):
    """Those of an outside simulator that survive to the horizon."""

    threshold: float | None
    times: list[float] = Field(description="At which each segment ends")
    lineages: list[Lineage]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each segment of each lineage."""
        import pandas

        return pandas.DataFrame(self.rows())

    def rows(self) -> list[dict[str, Any]]:
        """A row for each segment of each lineage."""
        return [
            {"lineage": number} | lineage.model_dump(exclude={"segments"}) | {"time": time, "folder": folder}
            for number, lineage in enumerate(self.lineages)
            for time, folder in zip(self.times, lineage.segments, strict=True)
        ]


class RunEstimate(Reply):
    weight: int | None
    replica: int
    probabilities: list[float]


class Runs(Reply):
    runs: list[RunEstimate]
    next: str | None = None


class CheckPoint(Reply):
    threshold: float
    ratio: float | None = None
    interval: Interval | None = Field(None, description="At 95%")
    distorted: bool | None = Field(None, description="Null where the runs cannot tell")


class Check(Reply):
    name: CheckName
    description: str
    distorted: bool | None
    points: list[CheckPoint]


class CheckReport(Reply):
    checks: list[Check]


class ReturnTime(Reply):
    threshold: float
    return_time: float | None = None
    relative_error: float | None = None
    interval: tuple[float, float | None] | None = None
    status: PointStatus
    reason: str | None = Field(None, description="Why the point is unreliable")


class ReturnTimes(Reply):
    points: list[ReturnTime]
    warnings: list[str] = []


class CumulantPoint(Reply):
    k: float
    value: float | None = Field(None, description="log E[exp(k * integral of the observable)] / horizon")
    standard_error: float | None = None
    interval: Interval | None = None
    status: PointStatus
    weight: int | None = None
    reason: str | None = Field(None, description="Why the point is unreliable")


class Scgf(Reply):
    """The scaled cumulant generating function at the job's horizon."""

    points: list[CumulantPoint]


REPLIES: dict[str, type[Reply]] = {
    "tail": Tail,
    "errors": Errors,
    "paths": Paths,
    "runs": Runs,
    "checks": CheckReport,
    "audit": Audit,
    "return_times": ReturnTimes,
    "scgf": Scgf,
    "passage_times": PassageTimes,
    "quantiles": Quantiles,
    "lineages": Lineages,
    "trajectories": Trajectories,
}
