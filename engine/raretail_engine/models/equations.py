"""The kind of model that is written as equations, by a user or in the catalogue, and compiled to vector code."""

from dataclasses import dataclass

from raretail_engine.equations.functions import cost_of
from raretail_engine.equations.kernels.layout import MAX_PIECES
from raretail_engine.equations.parameters import worked_out
from raretail_engine.equations.schemes.start import usual_rate_of_jumps
from raretail_engine.equations.structure import is_noiseless
from raretail_engine.equations.system import System, is_discrete, is_static
from raretail_engine.equations.tree import DT, Dynamics, Node
from raretail_engine.errors import refusal, suggestion
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.models.kind import Blueprint, Links, ModelKind, States, StatesMaker, Traits
from raretail_engine.models.named import as_numbers
from raretail_engine.models.tiles import Compiled, ThreadedStates, TiledStates
from raretail_engine.spec.model import Model

# On a recent CPU, for one particle.
SECONDS_PER_STEP = 1e-9
SECONDS_PER_JUMP = 3e-9
SECONDS_PER_ADDITION = 1.2e-11


def _additions(dynamics: Dynamics, roots: list[Node]) -> float:
    return sum(
        node.rows * (node.args[0].rows if node.op == "@" else cost_of(node.op)) for node in dynamics.nodes(*roots)
    )


def _seconds_per_step(system: System) -> float:
    dynamics = system.dynamics
    stages = {"rk4": 4, "heun": 2, "weak2": 3, "implicit": 3}.get(dynamics.scheme, 1)
    additions = _additions(dynamics, dynamics.step_roots) * stages + _additions(dynamics, dynamics.jump_roots)
    pieces = 1 + min(usual_rate_of_jumps(system) * system.scope.constants[DT], MAX_PIECES)
    return pieces * (SECONDS_PER_STEP + SECONDS_PER_JUMP * bool(dynamics.jumps) + SECONDS_PER_ADDITION * additions)


@dataclass(frozen=True, kw_only=True)
class EquationKind(ModelKind):
    def traits(self, system: System, observable: Node) -> Traits:
        dynamics = system.dynamics
        used = {
            node.op
            for node in dynamics.nodes(observable, *dynamics.step_roots, *dynamics.jump_roots, *dynamics.event_roots)
        }
        return Traits(
            state=system.variables,
            is_deterministic=is_noiseless(system) and not (dynamics.jumps or dynamics.event_draws),
            makes_draws=dynamics.is_random,
            is_discrete=is_discrete(self.equations),
            has_equations=True,
            is_differentiable=not (dynamics.jumps or dynamics.histories or dynamics.has_events),
            has_jumps=bool(dynamics.jumps),
            is_autonomous="t" not in used,
            has_alike_sites=not used & {"i", "table", "@"},
            normal_noises=0 if dynamics.jumps else dynamics.step_draws("normal"),
            seconds_per_step=_seconds_per_step(system),
            is_thread_safe=True,
        )

    def prepare(self, blueprint: Blueprint) -> StatesMaker:
        compiled = Compiled(blueprint)

        def make(links: Links, threads: int) -> States:
            return ThreadedStates(compiled, links, threads) if threads > 1 else TiledStates(compiled, links)

        return make


def as_typed(model: Model) -> EquationKind:
    return EquationKind(
        given=model,
        equations=model,
        observable=next(iter(model.state)) if len(model.state) == 1 else None,
        horizon=1.0 if is_static(model) else None,
        dt=1.0 if is_discrete(model) else None,
    )


def from_catalogue(model: Model, name: str, in_continuous_time: bool) -> EquationKind:
    entry = CATALOGUE[name]
    equations = entry.in_continuous_time if in_continuous_time else entry.model
    parameters = dict(equations.parameters)
    for key, value in as_numbers(model.parameters).items():
        if key not in parameters:
            raise refusal(f"model.parameters.{key}", f"{name} has no such parameter; {suggestion(key, parameters)}")
        parameters[key] = value
    parameters = worked_out(parameters)
    if listed := next((key for key, value in parameters.items() if isinstance(value, list)), None):
        raise refusal(f"model.parameters.{listed}", f"{name} takes numbers; `raretail new` writes out its equations")
    if taken := sorted(model.let.keys() & equations.let.keys()):
        raise refusal(f"model.let.{taken[0]}", f"{name} already has a let of this name")
    changes = {"parameters": parameters, "let": equations.let | model.let, "calculus": model.calculus}
    return EquationKind(
        given=model.model_copy(update={"name": name, "parameters": parameters}),
        equations=equations.model_copy(update=changes),
        observable=entry.observable,
        horizon=None if entry.dt else entry.horizon,  # Where any step is exact, time means nothing.
        longest_dt=entry.dt or float("inf"),
        catalogue_name=name,
    )
