"""Commands that help to write a spec."""

import json
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from raretail.cli.options import AsJson, SpecFile
from raretail_engine.errors import RaretailError, printable, quoted, suggestion

_TEMPLATE = """\
{description}
name = {name}
horizon = {horizon}
{dt}
# spin_up = 10             # time simulated before t = 0, to start from the stationary state

# The question is P(observable > threshold). `over` is final, mean, sum, max or min.
observable = {{expression = {observable}, over = {over}}}
{thresholds}
tail = "upper"             # or "lower"
# seed = 1                 # left out: drawn and recorded

[method]
name = "auto"              # pilots choose the settings
{budget}

{model}"""
_CONTINUOUS = "# dt = 0.01                # left out: the answer is for continuous time"
_EQUATIONS = """\
# The model, to change as you like. A variable has `initial`, and either `drift` (with optional `noise`)
# or `step`, its next value. With `size` it is a ring, whose sites are x[i-1], x[i], x[i+1],
# or a grid. Reactions and other jumps go in `model.jumps`, as {rate = "k*x", change = {x = -1}}.
"""


def new(
    model: Annotated[str, typer.Argument(help="The catalogue or installed model to copy, such as double_well.")],
    file: Annotated[Path | None, typer.Argument(help="Default: standard output.")] = None,
) -> None:
    """Write a commented spec to start from, with the model's equations."""
    from raretail_engine.models.listing import list_models
    from raretail_engine.spec.fields import canonical
    from raretail_engine.spec.writing import as_toml

    models = {info.name: info for info in list_models().models}
    if (name := canonical(model, models)) is None:
        raise RaretailError(f"there is no model {quoted(model)} to copy from; {suggestion(model, models)}")
    info = models[name]
    example = models[name].example
    named = {"name": name, "parameters": {key: value for key, value in info.parameters.items() if value is not None}}
    budget = example.get("method", {}).get("max_trajectories")
    is_noisy = any("noise" in variable for variable in (info.equations or {}).get("state", {}).values())
    text = _TEMPLATE.format(
        description=textwrap.fill(info.description, 100, initial_indent="# ", subsequent_indent="# "),
        name=json.dumps(name),
        horizon=example["horizon"],
        dt=_CONTINUOUS if is_noisy else f"dt = {info.dt or example['horizon'] / 64}",
        observable=json.dumps(info.observable),
        over=json.dumps(example.get("observable", {}).get("over", "final")),
        thresholds=f"thresholds = {example['thresholds']}" if "thresholds" in example else "# thresholds = [1, 2]",
        budget=f"max_trajectories = {budget}" if budget else "target_relative_error = 0.1",
        model=_EQUATIONS + as_toml({"model": info.equations}) if info.equations else as_toml({"model": named}),
    )
    if file is None:
        print(text, end="")
    elif file.exists():
        raise RaretailError(f"{file} exists already; choose another name")
    else:
        file.write_text(text, encoding="utf-8")
        print(f"Wrote {printable(str(file))}. Edit it, then: raretail run {printable(str(file))}")


def import_sbml(file: Annotated[Path, typer.Argument(help="An SBML file, of level 2 or 3.")]) -> None:
    """Print a spec for an SBML model, with each species as a count."""
    from raretail.sbml.writing import spec_text

    print(spec_text(file), end="")


def validate(spec: SpecFile, as_json: AsJson = False) -> None:
    """Check a spec on this machine and estimate its cost, without running it."""
    from raretail.spec_files import read_spec
    from raretail_engine.admission.job import admit
    from raretail_engine.samplers.limits import Limits

    quote = admit(read_spec(spec), Limits()).quote
    if as_json:
        print(quote.model_dump_json())
        return
    seconds = f", very roughly {quote.cpu_seconds:.2g} s of CPU" if quote.cpu_seconds else ""
    is_a_budget = quote.spec.method.name in ("auto", "splitting") or quote.spec.until or quote.spec.passage_time
    cost = f"{'at most ' * bool(is_a_budget)}{quote.model_steps:.3g} model steps{seconds}"
    print(f"The spec is valid: {cost}, and {quote.memory_bytes / 1e6:.3g} MB for a run.")
    for warning in quote.warnings:
        print(f"Warning: {warning}")
