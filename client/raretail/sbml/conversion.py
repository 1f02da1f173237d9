"""An SBML model as the `model` table of a spec. What cannot be carried over exactly is refused."""

import math
import re
from collections import defaultdict
from typing import Any

import libsbml

from raretail.sbml.document import SbmlError, described, refusal_of
from raretail.sbml.formulas import SUM, Formula, joined, negated, number, times
from raretail.sbml.symbols import Symbols, references_of
from raretail_engine.equations.schemes.start import initial_state, value_at
from raretail_engine.equations.syntax import names_in
from raretail_engine.equations.system import System, build_system
from raretail_engine.equations.tree import DRAWS
from raretail_engine.errors import SpecError, quoted
from raretail_engine.spec.model import Model
from raretail_engine.spec.reading import validate

Table = dict[str, Any]
NEARLY_WHOLE = 1e-9
AS_COUNTS = "raretail simulates single molecules, so give amounts and rates in those, by a unit of substance of 'item'"
_AFTER = {
    libsbml.AST_RELATIONAL_GEQ: 0,
    libsbml.AST_RELATIONAL_GT: 0,
    libsbml.AST_RELATIONAL_LEQ: 1,
    libsbml.AST_RELATIONAL_LT: 1,
}


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) <= NEARLY_WHOLE * abs(value)


class Conversion:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.symbols = Symbols(model)
        self.notes = self.symbols.notes
        self.sources: dict[str, Any] = {}  # The part of the file that each field of the spec came from.
        self.reacting: set[str] = set()

    def _has_no_effect(self, part: Any, why: str) -> None:
        self.notes.append(f"Left out, {described(part)}, since {why}.")

    def _stoichiometry(self, reference: Any) -> Formula | float:
        symbols = self.symbols
        if reference.isSetStoichiometryMath():
            return symbols.steady(reference, symbols.translated(reference, reference.getStoichiometryMath().getMath()))
        if symbols.varies(reference.getId()) or reference.getId() in symbols.starts:
            return symbols.amount(reference.getId())
        if not _is_whole(count := reference.getStoichiometry()):
            raise refusal_of(reference, f"has a stoichiometry of {count:g}; a jump needs a whole number of molecules")
        return float(round(count))

    def _changes(self, reaction: Any) -> dict[str, str]:
        symbols = self.symbols
        counts: dict[str, float] = defaultdict(float)
        terms: dict[str, list[Formula]] = defaultdict(list)
        for sign, reference in references_of(reaction):
            if not (species := self.model.getSpecies(id := reference.getSpecies())):
                raise refusal_of(reference, f"uses the species {quoted(id)}, which the model does not define")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or id in symbols.rules:
                raise refusal_of(species, "reacts, but is constant or has a rule; make it a boundary condition")
            count = self._stoichiometry(reference)
            counts[id] += 0 if isinstance(count, Formula) else sign * count
            terms[id] += [count if sign > 0 else negated(count)] if isinstance(count, Formula) else []
        changes = {}
        for id, count in counts.items():
            if parts := terms[id] + [number(count)] * bool(count):
                factor = self.model.getSpecies(id).getConversionFactor() or self.model.getConversionFactor()
                scale = symbols.symbol(reaction, factor) if factor else number(1)
                changes[symbols.names[id]] = times(joined(parts, "+", SUM), scale).text
                self.reacting.add(id)
        return changes

    def _jumps(self) -> list[Table]:
        jumps: list[Table] = []
        for reaction in self.model.getListOfReactions():
            rate = self.symbols.rate(reaction)
            if reaction.isSetFast() and reaction.getFast():
                raise refusal_of(reaction, "is marked fast, and so has no rate of its own; give it finite rates")
            if reaction.getReversible() and rate.subtracts:
                why = "is reversible with one net rate, which does not say how often each direction fires"
                raise refusal_of(reaction, f'{why}; split it into two reactions, or set reversible="false"')
            if changes := self._changes(reaction):
                self.sources[f"model.jumps[{len(jumps)}]"] = reaction
                jumps.append({"name": reaction.getId(), "rate": rate.text, "change": changes})
            else:
                self._has_no_effect(reaction, "it changes no species")
        return jumps

    def _drifts(self) -> dict[str, str]:
        symbols = self.symbols
        for species in self.model.getListOfSpecies():
            id = species.getId()
            is_held = species.getConstant() or (id in symbols.rules and not symbols.is_a_let(id))
            if is_held and symbols.varies(symbols.compartment_of(id) or ""):
                raise refusal_of(species, "has a set concentration in a compartment that changes; give it as an amount")
        rules = {id: rule for id, rule in symbols.rules.items() if rule.isRate()}
        return {id: symbols.steady(rule, symbols.amount_by(rule)).text for id, rule in rules.items()}

    def _assignments(self, event: Any) -> dict[str, str]:
        symbols = self.symbols
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay and symbols.translated(event, delay).text != "0":
            raise refusal_of(
                event.getDelay(), "has a delay; remove it, or let the event start a clock that a second one reads"
            )
        if event.isSetPriority() and self.model.getNumEvents() > 1:
            raise refusal_of(
                event.getPriority(), "has a priority, but raretail fires events together; merge those that can meet"
            )
        given = {each.getId(): each for each in event.getListOfEventAssignments() if each.isSetMath()}
        for id, each in given.items():
            if (compartment := symbols.compartment_of(id)) and (compartment in given or symbols.is_a_let(compartment)):
                raise refusal_of(each, "sets a concentration while the compartment may change; give it as an amount")
        return {symbols.names[id]: symbols.amount_by(each).text for id, each in given.items()}

    def _reads(self, texts: list[str]) -> set[str]:
        names = set().union(*map(names_in, texts))
        lets = [self.symbols.lets[name] for name in names if name in self.symbols.lets]
        return names | (self._reads(lets) if lets else set())

    def _events(self) -> list[tuple[Any, Table]]:
        events: list[tuple[Any, Table]] = []
        for event in self.model.getListOfEvents():
            trigger = event.getTrigger()
            if (values := self._assignments(event)) and trigger and trigger.isSetMath():
                test = self.symbols.steady(trigger, self.symbols.translated(trigger, trigger.getMath()))
                events.append(
                    (event, ({"name": event.getId()} if event.getId() else {}) | {"when": test.text, "set": values})
                )
            else:
                self._has_no_effect(event, "it has no trigger or assigns nothing")
        for event, table in events:
            others = {name for other, its in events if other is not event for name in its["set"]}
            if not event.getUseValuesFromTriggerTime() and others & self._reads(list(table["set"].values())):
                raise refusal_of(event, "waits for what other events assign; set useValuesFromTriggerTime to true")
        return events

    def _fixed_time(self, trigger: Any) -> str | None:
        """Of a trigger such as time >= 25."""
        node = trigger.getMath()
        sides = [self.symbols.translated(trigger, node.getChild(k)).text for k in range(node.getNumChildren())]
        is_equality = node.getType() == libsbml.AST_RELATIONAL_EQ and "t" in sides
        place = sides.index("t") if is_equality else _AFTER.get(node.getType())
        if place is None or len(sides) != 2 or sides[place] != "t":
            return None
        is_fixed = names_in(sides[1 - place]) <= self.symbols.parameters.keys()
        return sides[1 - place] if is_fixed else None

    def _in_our_terms(self, event: Any, table: Table, system: System) -> list[Table]:
        """SBML may count a test that holds at time 0 as having just turned true."""
        trigger = event.getTrigger()
        named = {"name": table["name"]} if "name" in table else {}
        holds = _at_the_start(system, table["when"])
        if time := self._fixed_time(trigger):
            if holds and trigger.getInitialValue():
                self._has_no_effect(event, "its time has come before the start")
                return []
            return [named | {"at": "0" if holds else time, "set": table["set"]}]
        if trigger.getInitialValue() or holds == 0:
            return [table]
        values = {name: f"where({table['when']}, {value}, {name})" for name, value in table["set"].items()}
        return [table, named | {"at": "0", "set": values}]

    def _note_what_is_left_out(self) -> None:
        model = self.model
        for constraint in model.getListOfConstraints():
            self.notes.append(f"Left out, line {constraint.getLine()}: a constraint, which changes no path.")
        for part in (*model.getListOfRules(), *model.getListOfInitialAssignments()):
            if not part.isSetMath():
                self._has_no_effect(part, "it has no formula")
        for id, part in self.symbols.quantities.items():
            if (distrib := part.getPlugin("distrib")) and distrib.getNumUncertainties():
                self.notes.append(f"Left out: the stated uncertainty of {id}, which in SBML changes no path.")
        units = {
            species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"
            for species in model.getListOfSpecies()
        }
        kinds = {
            unit.getKind()
            for name in units
            if model.getUnitDefinition(name)
            for unit in model.getUnitDefinition(name).getListOfUnits()
        }
        is_the_default = model.getLevel() < 3 and "substance" in units and not model.getUnitDefinition("substance")
        if is_the_default or "mole" in units or libsbml.UNIT_KIND_MOLE in kinds:
            self.notes.append(
                "The file gives amounts in a unit of moles. Each such unit is taken here as ONE molecule."
            )

    def _declare_the_rest(self) -> None:
        """So that a question may use what the model itself does not."""
        symbols = self.symbols
        for id, part in symbols.quantities.items():
            self.sources |= {f"model.{table}.{symbols.names[id]}": part for table in ("parameters", "state", "let")}
            if part.getElementName() == "speciesReference" and not symbols.varies(id):
                continue
            if id in symbols.starts or symbols.varies(id) or self.model.getSpecies(id) or symbols.has_a_value(id):
                symbols.amount(id)
            else:
                self._has_no_effect(part, "it has no value and nothing uses it")

    def _system_of(self, table: Table) -> System:
        try:
            return build_system(validate(Model, table), 1.0, 1.0, {})
        except SpecError as error:
            fault = error.faults[0]
            key = re.match(
                r"model\.\w+(\[\d+\]|\.\w+)|",
                fault.field if fault.field.startswith("model") else f"model.{fault.field}",
            )
            part = self.sources.get(key[0] if key else "")
            raise SbmlError(f"{described(part)} cannot be carried over: {fault}" if part else str(fault)) from None

    def _check_counts(self, state: dict[str, Table], jumps: list[Table], system: System) -> None:
        for index, jump in enumerate(jumps):
            for name, text in jump["change"].items():
                if (count := _at_the_start(system, text)) is not None and not _is_whole(count):
                    why = f"changes {name} by {count:g}; a jump needs a whole number of molecules"
                    raise refusal_of(self.sources[f"model.jumps[{index}]"], why)
        for id in sorted(self.reacting):
            amount = _at_the_start(system, name := self.symbols.names[id])
            if amount is not None and not _is_whole(amount):
                raise refusal_of(self.model.getSpecies(id), f"starts at an amount of {amount:.6g}; {AS_COUNTS}")
            if amount is not None and amount != round(amount):
                state[name]["initial"] = f"round({state[name]['initial']})"

    def table(self) -> Table:
        symbols = self.symbols
        jumps, drifts, events = self._jumps(), self._drifts(), self._events()
        self._declare_the_rest()
        variables = [id for id in symbols.quantities if symbols.is_a_variable(id)]
        if not variables:
            raise SbmlError("the model has no species, and nothing else that changes")
        for id in variables:  # First, since each may give a name to another's initial value.
            symbols.initial(id)
        state = {
            symbols.names[id]: {"initial": symbols.start_of(id).text} | ({"drift": drifts[id]} if id in drifts else {})
            for id in variables
        }
        table: Table = {"parameters": symbols.parameters, "state": state, "let": symbols.lets, "jumps": jumps}
        system = self._system_of(table)
        self._check_counts(state, jumps, system)
        table["events"] = []
        for event, own in events:
            for each in self._in_our_terms(event, own, system):
                self.sources[f"model.events[{len(table['events'])}]"] = event
                table["events"].append(each)
        self._system_of(table)
        self._note_what_is_left_out()
        return {key: value for key, value in table.items() if value}


def _at_the_start(system: System, text: str) -> float | None:
    """None if it is random."""
    system = system.fork()
    dynamics = system.dynamics
    node = system.expression(text, "a trigger")
    rows = {part.index for part in dynamics.nodes(node) if part.op == "state"}
    if dynamics.depends_on([equation.initial for equation in dynamics.equations if equation.row in rows], *DRAWS):
        return None
    return value_at(system, node, initial_state(system, 0.0), 0.0)
