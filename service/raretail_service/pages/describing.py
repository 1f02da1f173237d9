"""A spec's model and question, as lines for people to read."""

from typing import Any

from raretail_engine.equations.functions import FUNCTIONS, REDUCTIONS
from raretail_engine.equations.laws import LAWS
from raretail_engine.errors import printable
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.results.differences import value_in_words
from raretail_engine.spec.fields import canonical
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.model import Event, Jump, Model, Variable

FUNCTION_NAMES = sorted({*FUNCTIONS, *REDUCTIONS, "interp", "lag", "running_max", "running_min"})
LONGEST_SYMBOL = 2
DRAW_NAMES = sorted({*LAWS, "normal", "truncated", "uniform"})


def _factor(text: str) -> str:
    return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"


def _differential(name: str) -> str:
    return f"d{name}" if len(name) <= LONGEST_SYMBOL else f"d({name})"


def _equation(name: str, variable: Variable) -> str:
    noises = variable.noise if isinstance(variable.noise, dict) else {"": variable.noise} if variable.noise else {}
    terms = [f"{_factor(variable.drift)} dt"] if variable.drift else []
    terms += [f"{_factor(factor)} dW{'_' * bool(noise)}{noise}" for noise, factor in noises.items()]
    change = (
        f"{name} → {variable.step}"
        if variable.step
        else f"{_differential(name)} = {' + '.join(terms)}"
        if terms
        else name
    )
    sites = " × ".join(map(str, variable.size)) if isinstance(variable.size, list) else variable.size
    edges = str(variable.boundary or "periodic").replace("'", "")
    place = f", on {sites} sites ({edges})" if sites else ""
    start = "the ensemble" if variable.initial is None else value_in_words(variable.initial, 80)
    return f"{change}, from {start}{place}"


def _changes(cause: Jump | Event) -> str:
    added = [f"{name} by {amount}" for name, amount in (cause.change or {}).items()]
    return ", ".join([*added, *(f"{name} to {value}" for name, value in (cause.set or {}).items())])


def _moment(event: Event) -> str:
    if event.when is not None:
        return f"when {event.when}"
    return f"at {value_in_words(event.at, 80)}" if event.every is None else f"every {event.every}"


def equations_of(model: Model, in_continuous_time: bool = False) -> list[str]:
    """A catalogue model's too. Nothing is known of a Python model or a simulator."""
    if name := canonical(model.name, CATALOGUE):
        own = CATALOGUE[name].in_continuous_time if in_continuous_time else CATALOGUE[name].model
        model = own.model_copy(update={"let": own.let | model.let})
    lines = [_equation(name, variable) for name, variable in model.state.items()]
    lines += [f"{jump.name or 'jump'} at the rate {jump.rate}: {_changes(jump)}" for jump in model.jumps or []]
    lines += [f"{event.name or 'event'} {_moment(event)}: {_changes(event)}" for event in model.events or []]
    if model.ensemble:
        lines.append(f"an ensemble of {model.members:,} members, for {', '.join(model.ensemble)}")
    if copula := model.copula:
        correlation = value_in_words(copula.correlation, 80)
        lines.append(f"a Gaussian copula joins {', '.join(copula.variables)}, with the correlation {correlation}")
    return [printable(line, 400) for line in lines + [f"{name} = {text}" for name, text in model.let.items()]]


def facts_of(spec: JobSpec) -> list[tuple[str, str]]:
    times: dict[str, Any] = {"horizon": spec.horizon, "spin-up": spec.spin_up, "dt": spec.dt, "until": spec.until}
    parameters = ", ".join(f"{name} = {value_in_words(value)}" for name, value in spec.model.parameters.items())
    facts = {
        "Model": spec.model.name or "",
        "Parameters": parameters,
        "Time": ", ".join(f"{name} {value_in_words(value, 80)}" for name, value in times.items() if value),
    }
    return [(heading, text) for heading, text in facts.items() if text]
