"""What each id of an SBML model becomes: a parameter, a variable or a let. A species becomes its amount."""

import math
from collections import Counter
from functools import partial
from typing import Any

from raretail.sbml.document import refusal_of
from raretail.sbml.formulas import Formula, Translator, number, over, times
from raretail_engine.equations.declarations import RESERVED
from raretail_engine.errors import quoted

LONGEST_NAME = 56  # With room for an ending.


def references_of(reaction: Any) -> list[tuple[int, Any]]:
    """Each with the sign of its change."""
    return [
        *((-1, each) for each in reaction.getListOfReactants()),
        *((1, each) for each in reaction.getListOfProducts()),
    ]


def _by_target(parts: Any) -> dict[str, Any]:
    """One without a formula has no effect."""
    found: dict[str, Any] = {}
    for part in parts:
        if part.isSetMath() and found.setdefault(part.getId(), part) is not part:
            raise refusal_of(part, "is the second for this id; keep one")
    return found


def _stated_value(part: Any) -> float | None:
    kind = part.getElementName()
    if kind == "speciesReference":
        return float(part.getStoichiometry()) if part.isSetStoichiometry() or part.getLevel() < 3 else None
    key = {"species": "InitialAmount", "compartment": "Size"}.get(kind, "Value")
    value = getattr(part, f"get{key}")() if getattr(part, f"isSet{key}")() else math.nan
    return None if math.isnan(value) else float(value)


class Symbols:
    """The tables of the spec fill up as formulas are translated."""

    def __init__(self, model: Any) -> None:
        self.model = model
        reactions = list(model.getListOfReactions())
        references = [each for reaction in reactions for _, each in references_of(reaction) if each.isSetId()]
        quantities = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters()]
        self.quantities: dict[str, Any] = {}
        for part in (*quantities, *references):
            if self.quantities.setdefault(part.getId(), part) is not part or model.getReaction(part.getId()):
                raise refusal_of(part, "has an id that something else has too; rename one")
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise refusal_of(rule, "cannot be carried over; solve it for one variable, as an assignment rule")
        self.rules = _by_target(model.getListOfRules())
        self.starts = _by_target(model.getListOfInitialAssignments())
        of_events = [each for event in model.getListOfEvents() for each in event.getListOfEventAssignments()]
        for part in (*self.rules.values(), *self.starts.values(), *of_events):
            if part.getId() not in self.quantities:
                raise refusal_of(part, "assigns to something that the model lacks")
            if part.getElementName() != "assignmentRule" and self.is_a_let(part.getId()):
                raise refusal_of(part, "assigns to something that an assignment rule decides; remove one")
        self.assigned = {part.getId() for part in of_events}
        self.parameters: dict[str, str] = {}
        self.lets: dict[str, str] = {}
        self.notes: list[str] = []
        self.taken = {*RESERVED, *self.quantities, *(reaction.getId() for reaction in reactions)}
        self.names = {
            id: self._name_for(id) for id in (*self.quantities, *(reaction.getId() for reaction in reactions))
        }
        laws = [reaction.getKineticLaw() for reaction in reactions if reaction.isSetKineticLaw()]
        self._local_ids = Counter(each.getId() for law in laws for each in self._locals(law))
        self._known: dict[tuple[str, ...], Formula | None] = {}

    @staticmethod
    def _locals(law: Any) -> list[Any]:
        return [law.getParameter(k) for k in range(law.getNumParameters())]

    def fresh(self, wanted: str) -> str:
        name = wanted[:LONGEST_NAME]
        while name in self.taken:
            name = name + "_" if len(name) <= LONGEST_NAME else f"{wanted[:LONGEST_NAME]}{len(self.taken)}"
        self.taken.add(name)
        return name

    def _name_for(self, id: str) -> str:
        if id not in RESERVED and len(id) <= LONGEST_NAME:
            return id
        name = self.fresh(id)
        self.notes.append(f"The model's {id} is called {name} here, since raretail cannot take that name.")
        return name

    def has_a_value(self, id: str) -> bool:
        return _stated_value(self.quantities[id]) is not None

    def is_a_let(self, id: str) -> bool:
        return id in self.rules and bool(self.rules[id].isAssignment())

    def varies(self, id: str) -> bool:
        return id in self.rules or id in self.assigned

    def is_a_variable(self, id: str) -> bool:
        """A constant that is drawn at random is one too."""
        is_drawn = id in self.starts and self.initial(id).draws
        return not self.is_a_let(id) and (self.varies(id) or is_drawn or bool(self.model.getSpecies(id)))

    def compartment_of(self, id: str) -> str | None:
        """For a species whose id stands for its concentration."""
        species = self.model.getSpecies(id)
        if not species or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        return (
            None if compartment and compartment.getSpatialDimensionsAsDouble() == 0 else str(species.getCompartment())
        )

    def translated(
        self, part: Any, node: Any, at_the_start: bool = False, own: dict[str, Formula] | None = None
    ) -> Formula:
        def symbol(id: str) -> Formula:
            return (own or {}).get(id) or self.symbol(part, id, at_the_start)

        try:
            return Translator(part, symbol, number(0) if at_the_start else Formula("t"), self.taken).of(node)
        except RecursionError:
            raise refusal_of(part, "has a formula that is too deep, or a function that calls itself") from None

    def steady(self, part: Any, formula: Formula) -> Formula:
        if formula.draws:
            raise refusal_of(
                part, "draws at random at every instant; move the draw to an event or an initial assignment"
            )
        return formula

    def amount_by(self, part: Any, at_the_start: bool = False) -> Formula:
        """What a rule or an assignment gives its target."""
        value = self.translated(part, part.getMath(), at_the_start)
        compartment = self.compartment_of(part.getId())
        return times(value, self.symbol(part, compartment, at_the_start)) if compartment else value

    def _once(self, key: tuple[str, ...], part: Any, make: Any) -> Formula:
        if key not in self._known:
            self._known[key] = None
            self._known[key] = make()
        if (known := self._known[key]) is None:
            raise refusal_of(part, "depends on itself")
        return known

    def _initial(self, id: str) -> Formula:
        part = self.quantities[id]
        if id in self.starts or self.is_a_let(id):
            return self.amount_by(self.starts.get(id) or self.rules[id], at_the_start=True)
        if (value := _stated_value(part)) is not None:
            return number(value)
        if self.model.getSpecies(id) and part.isSetInitialConcentration():
            if not (concentration := part.getInitialConcentration()):
                return number(0)
            return times(number(concentration), self.symbol(part, part.getCompartment(), at_the_start=True))
        raise refusal_of(part, "has no value to start from; give it one")

    def initial(self, id: str) -> Formula:
        return self._once(("initial", id), self.quantities[id], lambda: self._initial(id))

    def _named_start(self, id: str) -> Formula:
        """Other initial values may use it, so it gets a name of its own."""
        value = self.initial(id)
        name = self.fresh(f"{self.names[id]}_initial")
        (self.lets if value.draws else self.parameters)[name] = value.text
        return Formula(name, draws=value.draws)

    def start_of(self, id: str) -> Formula:
        """To be asked once all formulas have been translated."""
        return self._known.get(("named start", id)) or self.initial(id)

    def _let(self, id: str, formula: Formula) -> Formula:
        self.lets[self.names[id]] = formula.text
        return Formula(self.names[id], subtracts=formula.subtracts)

    def amount(self, id: str, at_the_start: bool = False) -> Formula:
        part = self.quantities[id]
        if not (self.is_a_let(id) or self.is_a_variable(id)):
            if (value := self.initial(id)).is_infinite:
                return value
            self.parameters[self.names[id]] = value.text
        elif at_the_start:
            return self._once(("named start", id), part, lambda: self._named_start(id))
        elif self.is_a_let(id):
            rule = self.rules[id]
            return self._once(("let", id), rule, lambda: self._let(id, self.steady(rule, self.amount_by(rule))))
        return Formula(self.names[id])

    def symbol(self, user: Any, id: str, at_the_start: bool = False) -> Formula:
        if reaction := self.model.getReaction(id):
            return self.rate(reaction, at_the_start) if at_the_start else self._let(id, self.rate(reaction))
        if id not in self.quantities:
            raise refusal_of(user, f"uses {quoted(id)}, which the model does not define")
        amount = self.amount(id, at_the_start)
        compartment = self.compartment_of(id)
        return over(amount, self.symbol(user, compartment, at_the_start)) if compartment else amount

    def _local(self, reaction: Any, parameter: Any) -> Formula:
        id = parameter.getId()
        if (value := _stated_value(parameter)) is None:
            raise refusal_of(parameter, "has no value; give it one")
        is_alone = self._local_ids[id] == 1 and id not in self.taken
        name = self.fresh(id if is_alone else f"{reaction.getId()}_{id}")
        self.parameters[name] = number(value).text
        return Formula(name)

    def rate(self, reaction: Any, at_the_start: bool = False) -> Formula:
        law = reaction.getKineticLaw()
        if not (law and law.isSetMath()):
            raise refusal_of(reaction, "has no kinetic law; give it one")
        own = {
            each.getId(): self._once(
                ("local", reaction.getId(), each.getId()), each, partial(self._local, reaction, each)
            )
            for each in self._locals(law)
        }
        key = "rate", reaction.getId(), str(at_the_start)
        formula = self._once(key, reaction, lambda: self.translated(law, law.getMath(), at_the_start, own))
        return formula if at_the_start else self.steady(law, formula)
