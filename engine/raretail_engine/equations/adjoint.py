"""A model's step run backwards: the derivative of an outcome by every draw, for the cost of a few steps."""

from dataclasses import dataclass, replace

from raretail_engine.equations.algebra import STEP, Algebra, Term, over_sites, sum_of
from raretail_engine.equations.calculus import sensitivities
from raretail_engine.equations.schemes.weak2 import Increments, weak2_step
from raretail_engine.equations.tree import DRAWS, Dynamics, Equation, Node

Sensitivities = tuple[tuple[Node, Node], ...]  # Each variable or draw, with the derivative by it.


@dataclass(frozen=True)
class Adjoint:
    """Its trees read a state that is followed by the costate p, and then by one number, s.

    `of_step` is for p . step(x, z) + s observable(x), and `of_start` for p . initial(z).
    """

    dynamics: Dynamics  # A map.
    of_step: Sensitivities
    of_start: Sensitivities


def _as_a_map(dynamics: Dynamics) -> Dynamics:
    """Heun's rule stands in for rk4, whose paths it follows closely enough to guide particles."""
    if dynamics.scheme == "map":
        return dynamics
    algebra = Algebra(dynamics)
    parts = Increments(algebra, dynamics)
    drifted = {row: drift * STEP for row, drift in parts.drift.items()}
    new = parts.moved(drifted, parts.noise) if dynamics.scheme == "euler" else weak2_step(parts)
    equations = tuple(replace(e, change=new[e.row].node, noises=()) for e in dynamics.equations)
    return replace(dynamics, equations=equations, lets=tuple(algebra.lets), scheme="map", uniforms=parts.uniforms)


def adjoint_of(stepping: Dynamics, observable: Node) -> Adjoint:
    dynamics = _as_a_map(stepping)
    rows = dynamics.rows
    costates = [replace(equation, row=equation.row + rows) for equation in dynamics.equations]
    share = Equation(2 * rows, None, Node("number"), Node("number"))
    algebra = Algebra(replace(dynamics, equations=(*dynamics.equations, *costates, share)))

    def of(nodes: list[Node], *more: Term) -> Sensitivities:
        products = [over_sites(Term(p.variable) * node, p.size) for p, node in zip(costates, nodes, strict=True)]
        found = sensitivities(algebra, sum_of([*products, *more]).node)
        return tuple((leaf, term.node) for leaf, term in found.items() if leaf.op in DRAWS or leaf.index < rows)

    of_step = of([equation.change for equation in dynamics.equations], Term(share.variable) * observable)
    of_start = of([equation.initial for equation in dynamics.equations])
    return Adjoint(replace(dynamics, lets=tuple(algebra.lets)), of_step, of_start)
