"""Three public Markov chains beside the model checker Storm, and what a listing costs where it cannot settle a job."""

import json
import subprocess
import time
from typing import NamedTuple

import raretail
from benchmarks.measuring import RIVALS, environment_with, one_core, report
from raretail.spec_files import read_spec
from raretail_engine.admission.job import admit
from raretail_engine.execution.local import run_job
from raretail_engine.samplers.limits import Limits
from validation.causes import TOO_LARGE

STORMS_ERROR = 1e-4


class Chain(NamedTuple):
    """Both tools get their model from this. Without a horizon, the question is about the long run."""

    counts: dict  # By name: the first value and the largest.
    jumps: list  # A test, a rate and the changes.
    event: str
    horizon: float | None = None

    def as_spec(self):
        jumps = [{"rate": f"where({test}, {rate}, 0)", "change": change} for test, rate, change in self.jumps]
        model = {"state": {name: {"initial": first} for name, (first, _) in self.counts.items()}, "jumps": jumps}
        observable = {"expression": self.event} | ({"over": "max"} if self.horizon else {})
        question = {"horizon": self.horizon} if self.horizon else {"long_run": True}
        return {"model": model, "observable": observable, "thresholds": [0.5], "seed": 1} | question

    def in_prism(self):
        def spelled(test):
            return test.replace(" and ", " & ").replace(" or ", " | ").replace("==", "=").replace("not ", "!")

        lines = [f"{name}: [0..{last}] init {first};" for name, (first, last) in self.counts.items()]
        for test, rate, change in self.jumps:
            updates = " & ".join(f"({name}'={name} + {by})" for name, by in change.items())
            lines.append(f"[] {spelled(test)} -> {rate}: {updates};")
        program = "\n".join(["ctmc", "module chain", *lines, "endmodule", f'label "event" = {spelled(self.event)};'])
        return {"program": program, "query": f'P=? [F<={self.horizon} "event"]' if self.horizon else 'S=? ["event"]'}


def workstation_cluster(size):
    """Haverkort, Hermanns and Katoen (2000). One repair unit inspects a part, and then mends it."""
    parts = {"left": (size, 1 / 500, 2), "right": (size, 1 / 500, 2), "line": (1, 1 / 5000, 0.125)}
    parts |= dict.fromkeys(("toleft", "toright"), (1, 1 / 4000, 0.25))
    counts, jumps = {"busy": (0, 1)}, []
    for name, (count, failure, repair) in parts.items():
        counts |= {name: (count, count), f"at_{name}": (0, 1)}
        jumps += [
            (f"{name} > 0", f"{failure}*{name}", {name: -1}),
            (f"busy == 0 and {name} < {count}", 10, {"busy": 1, f"at_{name}": 1}),
            (f"at_{name} == 1 and {name} < {count}", repair, {"busy": -1, f"at_{name}": -1, name: 1}),
        ]
    least = 3 * size // 4
    ways = [f"(left >= {least} and toleft == 1)", f"(right >= {least} and toright == 1)"]
    ways.append(f"(left + right >= {least} and toleft + line + toright == 3)")
    return Chain(counts, jumps, f"not ({' or '.join(ways)})", horizon=100)


def database():
    """The distributed database of Sanders and Malhis (1992), with a repair unit for each group of parts."""
    groups = {f"pair{k}": (2, 1 / 2000) for k in range(3)} | {f"disks{k}": (4, 1 / 6000) for k in range(6)}
    jumps = []
    for name, (count, failure) in groups.items():
        jumps += [(f"{name} < {count}", f"{failure}*({count} - {name})", {name: 1}), (f"{name} > 0", 1, {name: -1})]
    counts = {name: (0, count) for name, (count, _) in groups.items()}
    return Chain(counts, jumps, " or ".join(f"{name} >= 2" for name in groups))


def tandem_network(room):
    """Hermanns, Meyer-Kayser and Siegle (1999). The first server has two phases."""
    jumps = [
        (f"first < {room}", 4 * room, {"first": 1}),
        (f"first > 0 and phase == 0 and second < {room}", 1.8, {"first": -1, "second": 1}),
        ("first > 0 and phase == 0", 0.2, {"phase": 1}),
        (f"first > 0 and phase == 1 and second < {room}", 2, {"first": -1, "second": 1, "phase": -1}),
        ("second > 0", 4, {"second": -1}),
    ]
    return Chain({"first": (0, room), "phase": (0, 1), "second": (0, room)}, jumps, "second >= 15")


CHAINS = {
    "A cluster of 2 x 128 workstations falls below its minimum within 100 hours": workstation_cluster(128),
    "A distributed database's unavailability": database(),
    "A tandem network with room for 127: the share of time with 15 in the second queue": tandem_network(127),
}


def _timed(spec):
    began = time.process_time()
    result = raretail.estimate(spec, threads=1)
    return result, time.process_time() - began


def chains_against_storm():
    """Each is timed from the model's text to its answer, once. Storm's answer must lie within our bounds."""
    python = environment_with("storm", "stormpy==2.0.0")
    _timed(tandem_network(20).as_spec())
    for name, chain in CHAINS.items():
        with one_core():
            result, seconds = _timed(chain.as_spec())
            question = json.dumps(chain.in_prism())
            reply = subprocess.run(
                [python, RIVALS / "storm.py"], input=question, text=True, capture_output=True, check=True
            )
        theirs, answer, states = map(float, reply.stdout.split()[-3:])
        (point,) = result.tail.points
        low, high = point.interval
        agrees = low * (1 - STORMS_ERROR) <= answer <= high * (1 + STORMS_ERROR)
        figure = (
            f"{theirs / seconds:.2g}x: {low:.4e} to {high:.4e} in {seconds:.2f} s from {result.cost.model_steps:,} "
            f"states, against {answer:.4e} in {theirs:.2f} s from {states:,.0f}"
        )
        report(name, figure, "1x", point.solved and agrees and seconds < theirs)


def listing_in_vain():
    for name, case in TOO_LARGE.items():
        problem = admit(read_spec(case.spec | {"seed": 1}), Limits()).problem
        with one_core():
            run_job(problem, Limits(), threads=1)
            began = time.process_time()
            evidence = run_job(problem, Limits(), threads=1)
            whole = time.process_time() - began
        share = sum(evidence.runs[group][0].cpu_seconds for group in evidence.plan.indices("listing")) / whole
        report(f"{name}: a listing's share of the job", f"{share:.0%} of {whole:.1f} s", "at most 10%", share <= 0.1)


BENCHMARKS = (chains_against_storm, listing_in_vain)
