"""The `method` table of a spec, and its weights."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, Tag

from raretail_engine.spec.fields import (
    Count,
    Expression,
    Fraction,
    NonNegative,
    Positive,
    Real,
    Reals,
    Table,
    Target,
    by_shape,
    listed,
    tagged,
)

MAX_WEIGHTS = 100
MAX_FEATURES = 256


class Exponential(Table):
    """Potential c * score."""

    kind: Literal["exponential"] = "exponential"
    c: Real


class Shift(Table):
    """Potential (sigmas / sd) * score, with the score's final standard deviation taken from a pilot."""

    kind: Literal["shift"] = "shift"
    sigmas: Real


class Schedule(Table):
    """Potential c[k] * score at selection k."""

    kind: Literal["schedule"] = "schedule"
    c: Reals


class FluctuationPath(Table):
    """Potential p(t) . x, with p the costate of the most likely path to `target`."""

    kind: Literal["fluctuation_path"] = "fluctuation_path"
    target: Real | None = Field(None, description="Default: the rarest threshold")


class Potential(Table):
    """Any expression of the state and t as the potential."""

    kind: Literal["expression"] = "expression"
    potential: Expression


class Flat(Table):
    """Equal numbers of particles in each bin of the score."""

    kind: Literal["flat"] = "flat"
    bins: Count | None = Field(None, description="Default: one for every 30 particles, from 4 to 64")


class Profile(Table):
    """The potential at evenly spaced scores from `low` to `high`; continued in a line below, and constant above."""

    low: Real
    high: Real
    potential: Reals


class Safeguard(Table):
    """A share of the particles, spread evenly over a second sum of the features in case the score overlooks a way."""

    share: Fraction
    coefficients: Reals
    ceiling: Real | None = Field(None, description="The bins end here")
    least_log_weight: Real | None = Field(None, description="Particles lighter than this get no bin of their own")


class Learned(Table):
    """A score that is a sum of features, with coefficients for each selection. Automatic tuning writes these."""

    kind: Literal["learned"] = "learned"
    features: list[Expression] = Field(min_length=1, max_length=MAX_FEATURES)
    coefficients: list[Reals] = Field(description="A row for each selection; a ring feature takes one for each site")
    profiles: list[Profile] | None = Field(None, description="Left out: the score is itself the potential")
    flat_share: Fraction | None = Field(None, description="The share of particles spread evenly over a profile")
    safeguard: Safeguard | None = None


Weight = Annotated[
    Exponential | Shift | Schedule | FluctuationPath | Potential | Flat | Learned,
    *tagged("kind", ["exponential", "shift", "schedule", "fluctuation_path", "expression", "flat", "learned"]),
]
Weights = Annotated[list[Weight], Field(min_length=1, max_length=MAX_WEIGHTS), BeforeValidator(listed)]
Selections = Annotated[
    Annotated[Count, Tag("<count>")] | Annotated[Reals, Tag("<list>")],
    by_shape(lambda value: "<list>" if isinstance(value, list) else "<count>"),
]
Resampling = Literal["systematic", "floor", "multinomial", "residual"]
Perturb = Literal["clones", "all"]


class Auto(Table):
    """Pilots choose the settings; fresh runs are then added until the target error is met."""

    name: Literal["auto"] = "auto"
    target_relative_error: Target = 0.1
    max_model_steps: Count | None = Field(None, description="Default: 2 million trajectories, or less if costly")
    max_seconds: Positive | None = None
    score: Expression | None = Field(None, description="A hint: it joins the features that pilots learn from")
    clone_noise: NonNegative | None = Field(None, description="Left out: pilots choose it, for a deterministic model")


class Sampling(Table):
    particles: Count = 1000
    replicas: Count = Field(10, description="Independent runs for each weight")


class BruteForce(Sampling):
    """No selection. With `clone_noise`, every particle is perturbed at the times in `selections`."""

    name: Literal["brute_force"] = "brute_force"
    selections: Selections | None = None
    clone_noise: NonNegative = 0.0


class TiltedGaussian(Sampling):
    """Direct importance sampling of the `gaussian` model."""

    name: Literal["tilted_gaussian"] = "tilted_gaussian"
    weights: Weights


class Selecting(Sampling):
    weights: Weights
    resampling: Resampling = "systematic"
    selections: Selections = Field(32, description="A count of evenly spaced selections, or their times")
    score: Expression | None = Field(None, description="Default: the observable")
    clone_noise: NonNegative = Field(0.0, description="Standard deviation added to every variable of an extra copy")
    perturb: Perturb = "clones"
    ess_threshold: Fraction | None = Field(None, description="Select only below this effective sample size")
    stratified_noise: Reals | None = Field(None, description="The direction, over the noises, to stratify")


class Genealogical(Selecting):
    """Selection with a constant population: the paper's Algorithm 2."""

    name: Literal["genealogical"] = "genealogical"


class NonInteracting(Selecting):
    """Selection without normalisation: the paper's Algorithm 1."""

    name: Literal["non_interacting"] = "non_interacting"
    resampling: Resampling = "floor"
    max_particles: Count | None = Field(None, description="The job fails past this; default: 100 times `particles`")


FixedMethod = BruteForce | TiltedGaussian | Genealogical | NonInteracting
Method = Annotated[
    Auto | Genealogical | NonInteracting | BruteForce | TiltedGaussian,
    *tagged("name", ["auto", "genealogical", "non_interacting", "brute_force", "tilted_gaussian"], default="auto"),
]


def selections_of(method: Auto | FixedMethod) -> int | list[float] | None:
    return method.selections if isinstance(method, Selecting | BruteForce) else None
