"""What is said of a job whose paths end at times of their own. Nothing here decides anything."""

from raretail_engine.errors import printable
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.method import Splitting

UNCHECKED = "the job has not yet checked how its paths ended, or its step"
TRAP = (
    "paths that stray far from the usual states can be trapped there for long, in a place that plain paths never saw, "
    "so the start is not forgotten; ask for the time between those places first"
)


def of_a_memory(feature: str) -> str:
    return (
        f"{printable(feature, 60)} does not forget its start within the time that plain paths could be followed, so "
        "the wait depends on that start; ask for a probability within a horizon instead"
    )


def of_cuts(spec: JobSpec, share: float) -> str:
    cut = f"paths with a weight of {share:.2g} were cut off, since"
    if spec.passage_time:
        return f"{cut} they neither passed nor came back within the budget, so the mean time may be far longer"
    if spec.until:
        return (
            f"{cut} `until` had not come within the budget, so this is only a lower bound; make sure that every path "
            "meets it, or give a horizon"
        )
    return f"{cut} the run's max_model_steps was spent, so this is only a lower bound"


def of_ties(score: float, runs: int, of: int) -> str:
    return (
        f"In {runs} of {of} runs all paths tied, at a score of {score:.6g}, so splitting could go no further. Give a "
        "method.score that rises on the way to the event."
    )


def of_the_method(method: Splitting, pilots: int) -> list[str]:
    if not method.killed_fraction:
        return ["Plain paths, each followed to its end, where the event is common or branches would not part."]
    is_learned = sum(map(bool, method.coefficients or [])) > 1
    score = (
        "a forecast from the whole state of how far a path will get" if is_learned else "the spec's, or the observable"
    )
    runs = "pilot" if pilots == 1 else "pilots"
    lines = [
        f"Adaptive multilevel splitting with {method.particles:,} particles, tuned on {pilots} {runs}.",
        f"The score is {score}.",
    ]
    if method.cycles:
        lines.append(f"Paths forget their start within {method.cycles.burn_in:.3g}, and then go in cycles.")
    return lines
