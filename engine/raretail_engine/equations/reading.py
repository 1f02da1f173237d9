"""Checks the expressions of each variable, jump and event, and gives noises their draws."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from raretail_engine.equations.changes import Change
from raretail_engine.equations.checking import SINGLE, check
from raretail_engine.equations.declarations import finished
from raretail_engine.equations.jumps import Reaction
from raretail_engine.equations.scope import KNOWN, Scope
from raretail_engine.equations.sites import Extent
from raretail_engine.equations.syntax import Syntax
from raretail_engine.equations.tree import DRAWS, Dynamics, Node, Noise, apply
from raretail_engine.errors import printable, quoted, refusal
from raretail_engine.spec.model import MAX_NOISES, Event, Jump, Model, field_of

_REASONS = {
    **dict.fromkeys(
        DRAWS, "random draws belong in initial, step and what a jump or event changes; a drift has `noise`"
    ),
    **dict.fromkeys(("state", "lag"), "an initial value cannot depend on the state"),
    "so_far": "so_far is the observable up to now, which only scores, potentials and paths can use",
}


def forbid(dynamics: Dynamics, syntax: Syntax, node: Node, ops: tuple[str, ...]) -> None:
    for used in dynamics.nodes(node):
        if used.op in ops:
            raise syntax.fault(syntax.root, _REASONS[used.op])


class Reader:
    """`fields` has each let and each part of an equation, by its place in the spec."""

    def __init__(self, model: Model, scope: Scope, lets: tuple[Node, ...]) -> None:
        self.model = model
        self.scope = scope
        self.with_lets = Dynamics((), lets, "", 0, 0)
        self.fields = {f"model.let.{name}": node for name, node in scope.names.items() if node.op == "let"}
        self.shared: dict[str, Node] = {}

    def finished(self, syntax: Syntax, node: Node, *forbidden: str) -> Node:
        forbid(self.with_lets, syntax, node, ("so_far", *forbidden))
        self.fields[syntax.field] = finished(self.scope, syntax, node)
        return self.fields[syntax.field]

    def _fitting(self, syntax: Syntax, node: Node, name: str, extent: Extent) -> Node:
        if node.size and Extent.of(node) != extent:
            has = f"has {extent}" if extent.size else "is a single number; reduce with sum or mean, or pick a site"
            raise syntax.fault(syntax.root, f"this has {Extent.of(node)} sites, but {name} {has}")
        return node

    def checked(self, name: str, key: str, text: str, *forbidden: str) -> Node:
        extent = Extent.of(self.scope.names[name])
        syntax = self.scope.parse(text, f"model.state.{name}.{key}")
        return self.finished(syntax, self._fitting(syntax, check(self.scope, syntax, extent), name, extent), *forbidden)

    def initial(self, name: str) -> Node:
        given = self.model.state[name].initial
        if given is None:
            raise refusal(f"model.state.{name}.initial", "is required")
        if isinstance(given, list):
            return self.scope.lift(self.scope.known(np.array(given)))
        return self.checked(name, "initial", given, "state", "lag")

    def change(self, name: str, is_discrete: bool) -> Node:
        variable = self.model.state[name]
        if is_discrete:
            return self.scope.names[name] if variable.step is None else self.checked(name, "step", variable.step)
        return Node("number") if variable.drift is None else self.checked(name, "drift", variable.drift, *DRAWS)

    def shared_draw(self, name: str, label: str) -> Node:
        """`w` is one noise, wherever it is used. `w[i]` is one for each site, which rings of one size can share."""
        field = f"model.state.{name}.noise.{printable(label, 64)}"
        key = re.sub(r"\s", "", unicodedata.normalize("NFKC", label))
        source = key.removesuffix("[i]").removesuffix("[i,j]")
        extent = Extent.of(self.scope.names[name]) if source != key else SINGLE
        if not source.isidentifier():
            raise refusal(field, 'a noise is named like a variable, as in {w = 0.5}, or "w[i]" for one at each site')
        if source != key and extent.size is None:
            raise refusal(field, f"{name} is a single number, with no sites; write {source}")
        if source not in self.shared:
            self.shared[source] = self.scope.draw("normal", extent)
        if (before := Extent.of(self.shared[source])) != extent:
            elsewhere = f"one for each of {before} sites" if before.size else "a single one"
            raise refusal(field, f"elsewhere the noise {source} is {elsewhere}")
        return self.shared[source]

    def _columns(self, syntax: Syntax, matrix: Node) -> tuple[Noise, ...]:
        """A matrix as a ring's noise: each column is the factor of a noise that all sites share."""

        def column(node: Node, index: int) -> Node:
            if node.op == "array":
                return self.scope.known(self.scope.value_of(node)[:, index])
            if node.size and node.op not in ("+", "-", "*", "/", "negative"):
                raise syntax.fault(syntax.root, "a matrix of noise is a parameter, which single numbers may multiply")
            return apply(node.op, *(column(arg, index) for arg in node.args)) if node.size else node

        if matrix.columns > MAX_NOISES:
            raise syntax.fault(syntax.root, f"a matrix of noise has at most {MAX_NOISES} columns")
        factors = [self.finished(syntax, column(matrix, index), *DRAWS) for index in range(matrix.columns)]
        return tuple(Noise(factor, self.scope.draw("normal", SINGLE)) for factor in factors)

    def _own_noise(self, name: str, text: str) -> tuple[Noise, ...]:
        extent = Extent.of(self.scope.names[name])
        syntax = self.scope.parse(text, f"model.state.{name}.noise")
        node = check(self.scope, syntax, extent)
        if node.columns and Extent.of(node).sides[:1] == extent.sides:
            return self._columns(syntax, node)
        factor = self.finished(syntax, self._fitting(syntax, node, name, extent), *DRAWS)
        return () if factor == Node("number") else (Noise(factor, self.scope.draw("normal", extent)),)

    def noises(self, name: str) -> tuple[Noise, ...]:
        given = self.model.state[name].noise
        if isinstance(given, str):
            return self._own_noise(name, given)
        factors: dict[Node, Node] = {}
        for label, text in sorted((given or {}).items()):
            factor = self.checked(name, f"noise.{printable(label, 64)}", text, *DRAWS)
            if factor != Node("number") and factors.setdefault(self.shared_draw(name, label), factor) is not factor:
                raise refusal(f"model.state.{name}.noise", "two keys are different spellings of one name")
        return tuple(Noise(factor, draw) for draw, factor in factors.items())

    def _target(self, key: str, field: str) -> Node:
        """A variable, a site of one, or a neighbour."""
        syntax = self.scope.parse(key, field)
        name = unicodedata.normalize("NFKC", key).partition("[")[0].strip()
        is_indexed = key.rstrip().endswith("]") and key.count("[") == 1
        if name not in self.model.state or ("[" in key and not is_indexed):
            raise refusal(field, f"{quoted(key)} is not a variable; the model has {', '.join(self.model.state)[:200]}")
        return self.scope.lift(check(self.scope, syntax))

    def _change(self, field: str, cause: Node, key: str, text: str) -> tuple[Node, Node]:
        field = f"{field}.{printable(key, 64)}"
        target = self._target(key, field)
        if cause.size and target.size and Extent.of(cause) != Extent.of(target):
            raise refusal(field, f"the rate or test has {Extent.of(cause)} sites, but {key} has {Extent.of(target)}")
        extent = Extent.of(cause if cause.size else target)
        syntax = self.scope.parse(text, field)
        amount = self._fitting(syntax, check(self.scope, syntax, extent), key, extent)
        return target, self.finished(syntax, amount)

    def changes(self, field: str, cause: Node, given: Jump | Event) -> list[Change]:
        """`cause` is the rate or the test. Where that is a ring, the changes are made at each site."""
        tables = {"change": given.change or {}, "set": given.set or {}}
        if not any(tables.values()):
            raise refusal(f"{field}.change", "is required, unless `set` gives new values")
        if both := sorted(tables["change"].keys() & tables["set"].keys()):
            raise refusal(field, f"{quoted(both[0])} is under both change and set; give it once")
        return [
            Change(*self._change(f"{field}.{kind}", cause, key, text), replaces=kind == "set")
            for kind, table in tables.items()
            for key, text in sorted(table.items())
        ]

    def reaction(self, index: int, jump: Jump) -> Reaction:
        field = field_of("jumps", index, jump)
        syntax = self.scope.parse(jump.rate, f"{field}.rate")
        rate = check(self.scope, syntax)
        if rate.op in KNOWN and (lowest := self.scope.value_of(rate).min()) < 0:
            raise syntax.fault(syntax.root, f"a rate cannot be negative, and this is {lowest:.6g}")
        lifted = replace(self.finished(syntax, rate, *DRAWS), columns=rate.columns)
        return Reaction(syntax.field, lifted, self.changes(field, lifted, jump))
