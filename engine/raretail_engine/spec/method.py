"""The `method` table of a spec."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, Tag, TypeAdapter, model_validator

from raretail_engine.spec.fields import (
    Count,
    Expression,
    Fraction,
    Label,
    NonNegative,
    Positive,
    Real,
    Reals,
    Table,
    Target,
    by_shape,
    listed,
    optional,
    tagged,
)
from raretail_engine.spec.rules import MAX_FEATURES, Rank, Weight
from raretail_engine.spec.shifts import MAX_SHIFTS, DrawShift

MAX_WEIGHTS = 100
SCOUTS_PER_TURN = 12  # Of the symmetric method: plain trajectories for each that is run again, turned.
MAX_RUN_STEPS = 4 * 10**9  # In splitting, a tick must fit in 32 bits, as part of an address.
FEW_TRAJECTORIES = 20_000  # With fewer, pilots would take most of the budget.
Weights = Annotated[list[Weight], Field(min_length=1, max_length=MAX_WEIGHTS), BeforeValidator(listed)]
Selections = Annotated[
    Annotated[Count, Tag("<count>")] | Annotated[Reals, Tag("<list>")],
    by_shape(lambda value: "<list>" if isinstance(value, list) else "<count>"),
]
Resampling = Literal["systematic", "floor", "multinomial", "residual"]
Perturb = Literal["clones", "all"]
MAX_SPANS = 16
Number = TypeVar("Number")
Spans = Annotated[list[list[Number]], Field(min_length=1, max_length=MAX_SPANS)]
NoiseScales = Annotated[dict[Label, NonNegative], Field(min_length=1, max_length=1000)]


class Perturbing(Table):
    """A method with `clone_noise`. A table there, by variable, stands for its largest entry and `clone_scales`."""

    clone_scales: NoiseScales | None = optional("By variable or site, a factor of the clone noise; 0 if not listed")

    @model_validator(mode="before")
    @classmethod
    def _noise_by_variable(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and isinstance(table.get("clone_noise"), dict)) or "clone_scales" in table:
            return table
        try:
            noises = TypeAdapter(NoiseScales).validate_python(table["clone_noise"])
        except ValueError:
            raise ValueError("a table under clone_noise needs a number, 0 or more, for each variable in it") from None
        largest = max(noises.values())
        return table | {"clone_noise": largest, "clone_scales": {k: v / (largest or 1) for k, v in noises.items()}}


class Auto(Perturbing):
    """Pilots choose the settings; fresh runs are then added until the target error is met."""

    name: Literal["auto"] = "auto"
    target_relative_error: Target = 0.1
    max_model_steps: Count | None = Field(None, description="Default: about ten minutes of one core")
    max_trajectories: Count | None = optional("A budget: the model steps of this many trajectories, pilots included")
    max_seconds: Positive | None = None
    max_states: Annotated[int, Field(ge=0, le=10**9)] | None = optional(
        "The most states to list, for a model of counts. 0: sample it"
    )
    score: Expression | None = Field(None, description="A hint: it joins the features that pilots learn from")
    clone_noise: NonNegative | None = Field(None, description="Left out: pilots choose it, for a deterministic model")


class Sampling(Table):
    particles: Count = 1000
    replicas: Count = Field(10, description="Independent runs for each weight")


class BruteForce(Sampling, Perturbing):
    """No selection. With `clone_noise`, every particle is perturbed at the times in `selections`."""

    name: Literal["brute_force"] = "brute_force"
    selections: Selections | None = None
    clone_noise: NonNegative = 0.0


class Symmetric(Sampling):
    """Plain trajectories of a deterministic ring whose sites are alike, each counted at every site."""

    name: Literal["symmetric"] = "symmetric"
    selections: Selections | None = Field(None, description="Only the times for paths")


class TiltedGaussian(Sampling):
    """Direct importance sampling of the `gaussian` model."""

    name: Literal["tilted_gaussian"] = "tilted_gaussian"
    weights: Weights


class Importance(Sampling):
    """No selection. The draws come from a mixture of shifted laws and the model's own, and weights undo that."""

    name: Literal["importance"] = "importance"
    shifts: list[DrawShift] = Field(min_length=1, max_length=MAX_SHIFTS)
    selections: Selections | None = Field(None, description="Only the times for paths")


class Tilt(Table):
    """A change of the model's law. Each key has a row for each of some equal spans of the horizon."""

    rates: Spans[Annotated[Real, Field(ge=1e-6, le=1e6)]] = Field(description="A factor for each jump")
    shifts: Spans[Annotated[Real, Field(ge=-1e100, le=1e100)]] = Field(description="Of the normal behind each draw")
    scales: Spans[Annotated[Real, Field(ge=1, le=100)]] = Field(description="Of the same")


class Proposing(Table):
    """A method whose paths may follow a changed law, with weights that undo it."""

    boost_jumps: bool | None = optional("Make rare jumps and large jump sizes likelier")
    boost_draws: bool | None = optional("Now and then, make a first draw or a draw of a step a wide one")
    tilt: Tilt | None = optional("Automatic tuning writes this")


class Selecting(Sampling, Perturbing, Proposing):
    weights: Weights
    resampling: Resampling = "systematic"
    selections: Selections = Field(32, description="A count of evenly spaced selections, or their times")
    score: Expression | None = Field(None, description="Default: the observable")
    clone_noise: NonNegative = Field(0.0, description="Standard deviation added to every variable of an extra copy")
    perturb: Perturb = "clones"
    look_ahead: Positive | None = optional(
        "Score a deterministic model by its state this much later. Needs perturb all"
    )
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


class Cycles(Table):
    """For a passage time: paths first forget their start, and then go from the usual states until they are back."""

    burn_in: Positive = Field(description="The time to forget")
    distance: Reals = Field(description="Coefficients of the features, whose sum is least in the usual states")


class Splitting(Sampling, Perturbing, Proposing):
    """Adaptive multilevel splitting: paths whose score rose least are replaced by branches of the others."""

    name: Literal["splitting"] = "splitting"
    score: Expression | None = Field(None, description="Default: the observable")
    killed_fraction: Annotated[Real, Field(ge=0, lt=1)] = Field(0.5, description="At a time, and all that tie")
    max_model_steps: Count | None = Field(None, description="Of one run. Paths that would go on are cut off")
    clone_noise: NonNegative = Field(0.0, description="Standard deviation added to every variable of a branch")
    features: Annotated[list[Expression], Field(min_length=1, max_length=MAX_FEATURES)] | None = optional(
        "With `coefficients`, in place of `score`: their sum. Automatic tuning writes these"
    )
    coefficients: Reals | None = optional("One for each feature")
    cycles: Cycles | None = optional("Left out: a pilot finds them")

    def within(self, steps: float) -> "Splitting":
        """With that budget for each run, as far as one run can have it."""
        return self.model_copy(update={"max_model_steps": max(int(min(steps, MAX_RUN_STEPS)), 1)})


class Listing(Sampling):
    """Solves on the likeliest states, and draws `particles` paths. Only `auto` chooses it, so no spec has it."""

    name: Literal["listing"] = "listing"
    max_states: Count
    max_seconds: Positive


FixedMethod = BruteForce | Importance | TiltedGaussian | Genealogical | NonInteracting | Splitting | Symmetric | Listing
Method = Annotated[
    Auto | Genealogical | NonInteracting | BruteForce | Importance | TiltedGaussian | Splitting | Symmetric,
    *tagged(
        "name",
        [
            "auto",
            "genealogical",
            "non_interacting",
            "brute_force",
            "importance",
            "tilted_gaussian",
            "splitting",
            "symmetric",
        ],
        default="auto",
    ),
]


def selections_of(method: Auto | FixedMethod) -> int | list[float] | None:
    return method.selections if isinstance(method, Selecting | BruteForce | Importance | Symmetric) else None


def changes_the_law(method: Auto | FixedMethod) -> bool:
    return isinstance(method, Proposing) and bool(method.boost_jumps or method.boost_draws or method.tilt)


def is_ranked(method: FixedMethod) -> bool:
    """For a method with one selection rule, or none."""
    return isinstance(method, Selecting) and isinstance(method.weights[0], Rank)


def routes_of(method: FixedMethod) -> list[str]:
    """The names of the routes that a method with one selection rule, or none, tells apart."""
    if isinstance(method, Importance):
        return list(dict.fromkeys(shift.route for shift in method.shifts))
    return [route.name for route in method.weights[0].scoring(1).routes] if isinstance(method, Selecting) else []
