"""MathML as expressions of raretail's language."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import libsbml

from raretail.sbml.document import refusal_of
from raretail_engine.equations.words import ALWAYS_CALLED
from raretail_engine.errors import quoted
from raretail_engine.spec.fields import MAX_EXPRESSION_LENGTH

OR, AND, NOT, TEST, SUM, PRODUCT, NEGATION, POWER, ATOM = range(9)  # How tightly each binds.
AVOGADRO = 6.02214179e23  # As SBML defines it.
MOST_CALLS = 5000  # Of function definitions, in one formula.
_KINDS = {getattr(libsbml, name): name.lower()[4:] for name in dir(libsbml) if re.fullmatch("AST_[A-Z_0-9]+", name)}
_JOINED = {
    "plus": ("+", SUM, 0),
    "times": ("*", PRODUCT, 1),
    "logical_and": ("and", AND, 1),
    "logical_or": ("or", OR, 0),
}
_TESTS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_FUNCTIONS = {name: name for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
_FUNCTIONS |= {"ln": "log", "ceiling": "ceil"} | {f"arc{name}": f"a{name}" for name in _FUNCTIONS if name[1] in "ioa"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_UNBOUNDED = {"normal": 2, "lognormal": 2, "gamma": 2, "binomial": 2, "cauchy": 2, "laplace": 2}  # Arguments; else 1.
INFINITY = "1e300"  # A spec's numbers are finite.
_INSTEAD = {"delay": "write a delay as a chain of reactions", "rateof": "write out the rate that it stands for"}


class Formula(NamedTuple):
    text: str
    binding: int = ATOM
    draws: bool = False
    subtracts: bool = False  # Something other than a plain number, as a net rate does.

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def is_infinite(self) -> bool:
        return self.text.lstrip("-") == INFINITY


def number(value: float) -> Formula:
    is_whole = math.isfinite(value) and value == round(value) and abs(value) < 1e15
    size = INFINITY if math.isinf(value) else str(round(abs(value))) if is_whole else repr(abs(value))
    return Formula(f"-{size}", NEGATION) if value < 0 else Formula(size)


def _made_of(text: str, binding: int, *parts: Formula) -> Formula:
    return Formula(text, binding, any(part.draws for part in parts), any(part.subtracts for part in parts))


def infix(left: Formula, sign: str, binding: int, right: Formula) -> Formula:
    """Brackets keep the order in which the file has its operations."""
    spaced = sign if binding >= PRODUCT else f" {sign} "
    text = left.within(binding + (binding in (TEST, POWER))) + spaced + right.within(binding + 1 + (binding == PRODUCT))
    joined = _made_of(text, binding, left, right)
    return joined._replace(subtracts=True) if sign == "-" and not re.fullmatch(r"\d+", right.text) else joined


def times(left: Formula, right: Formula) -> Formula:
    return right if left.text == "1" else left if right.text == "1" else infix(left, "*", PRODUCT, right)


def over(left: Formula, right: Formula) -> Formula:
    return infix(left, "/", PRODUCT, right)


def negated(part: Formula) -> Formula:
    text = part.text[1:] if part.is_infinite and part.binding == NEGATION else f"-{part.within(POWER)}"
    return part._replace(text=text, binding=NEGATION, subtracts=True)


@dataclass(frozen=True)
class Translator:
    """For the formulas of one part of the model, which its refusals name. `symbol` gives what an id stands for."""

    part: Any
    symbol: Callable[[str], Formula]
    time: Formula
    taken: Collection[str]  # The model's own names.
    arguments: dict[str, Formula] | None = None  # Inside a function definition.
    calls: list[str] = field(default_factory=list)

    def call(self, name: str, *args: Formula) -> Formula:
        prefix = "np." * (name in self.taken and name not in ALWAYS_CALLED)
        return _made_of(f"{prefix}{name}({', '.join(arg.text for arg in args)})", ATOM, *args)

    def _repeated(self, *args: Formula) -> None:
        if any(arg.draws for arg in args):
            raise refusal_of(self.part, "uses one random draw twice; assign the draw to a parameter first")

    def _defined(self, name: str, args: list[Formula]) -> Formula:
        definition = self.part.getModel().getFunctionDefinition(name)
        if not (definition and definition.getBody()) or definition.getNumArguments() != len(args):
            raise refusal_of(self.part, f"calls {quoted(name)}, which is not defined with {len(args)} argument(s)")
        if "sbml.org/annotations/" in definition.getAnnotationString():
            raise refusal_of(definition, "has its meaning in an annotation; write it with the package distrib")
        self.calls.append(name)
        if len(self.calls) > MOST_CALLS:
            raise RecursionError
        names = [definition.getArgument(k).getName() for k in range(len(args))]
        used = re.findall(r"\w+", libsbml.formulaToL3String(definition.getBody()))
        self._repeated(*(arg for name, arg in zip(names, args, strict=True) if used.count(name) > 1))
        return replace(self, arguments=dict(zip(names, args, strict=True))).of(definition.getBody())

    def _piecewise(self, *args: Formula) -> Formula:
        """Where no piece holds and there is no other value, the result divides by zero and so fails the job."""
        if len(args) % 2 == 0:
            args = (*args[:-2], over(args[-2], infix(args[-1], "!=", TEST, number(0))))
        return args[0] if len(args) == 1 else self.call("where", args[1], args[0], self._piecewise(*args[2:]))

    def _standard_draw(self, law: str, args: list[Formula], bounds: list[Formula]) -> Formula:
        drawn = self.call(law, *args)._replace(draws=True)
        return self.call("truncated", drawn, *bounds) if any(not bound.is_infinite for bound in bounds) else drawn

    def _draw(self, law: str, args: list[Formula]) -> Formula:
        if law == "uniform":
            return self._standard_draw(law, args, [])
        if law == "bernoulli":
            return infix(self._standard_draw("uniform", [], []), "<", TEST, args[0])
        args = [number(0), *args] if law in ("cauchy", "laplace") and len(args) == 1 else args
        args, bounds = args[: _UNBOUNDED.get(law, 1)], args[_UNBOUNDED.get(law, 1) :]
        if law == "laplace":
            if bounds:
                raise refusal_of(self.part, "draws from a truncated laplace, which raretail lacks; choose another law")
            first, second = (self._standard_draw("exponential", [], []) for _ in range(2))
            return infix(args[0], "+", SUM, times(args[1], infix(first, "-", SUM, second)))
        if law == "cauchy":
            self._repeated(*args if bounds else ())
            bounds = [end if end.is_infinite else over(infix(end, "-", SUM, args[0]), args[1]) for end in bounds]
            return infix(args[0], "+", SUM, times(args[1], self._standard_draw("student_t", [number(1)], bounds)))
        law, args = {
            "exponential": ("exponential", [over(number(1), args[0])]),
            "chisquare": ("gamma", [over(args[0], number(2)), number(2)]),
            "rayleigh": ("weibull", [number(2), times(args[0], self.call("sqrt", number(2)))]),
        }.get(law, (law, args))
        return self._standard_draw(law, args, bounds)

    def _function(self, name: str, args: list[Formula]) -> Formula | None:
        first, last = args[0], args[-1]
        if name in _FUNCTIONS:
            return self.call(_FUNCTIONS[name], *args)
        if name in _RECIPROCALS:
            return over(number(1), self.call(_RECIPROCALS[name], first))
        if name.removeprefix("arc") in _RECIPROCALS:
            return self.call("a" + _RECIPROCALS[name.removeprefix("arc")], over(number(1), first))
        if name == "rem":
            self._repeated(*args)
        forms = {
            "power": lambda: infix(first, "^", POWER, last),
            "root": lambda: (
                self.call("sqrt", last)
                if len(args) == 1 or first.text == "2"
                else infix(last, "^", POWER, over(number(1), first))
            ),
            "log": lambda: (
                self.call("log10", last)
                if len(args) == 1 or first.text == "10"
                else over(self.call("log", last), self.call("log", first))
            ),
            "quotient": lambda: self.call("trunc", over(first, last)),
            "rem": lambda: infix(first, "-", SUM, times(last, self.call("trunc", over(first, last)))),
            "piecewise": lambda: self._piecewise(*args),
            "min": lambda: self.call("min", *args) if args[1:] else first,
            "max": lambda: self.call("max", *args) if args[1:] else first,
        }
        return forms[name]() if name in forms else None

    def _logical(self, kind: str, args: list[Formula]) -> Formula:
        denied = [_made_of(f"not {arg.within(NOT)}", NOT, arg) for arg in args]
        if kind == "not":
            return denied[0]
        if kind == "implies":
            return infix(denied[0], "or", OR, args[1])
        odd = number(0)
        for arg in args:
            odd = infix(odd, "!=", TEST, infix(arg, "!=", TEST, number(0)))
        return odd

    def _leaf(self, kind: str, node: Any) -> Formula | None:
        if kind == "name":
            if self.arguments is not None and node.getName() not in self.arguments:
                raise refusal_of(
                    self.part, f"calls a function that uses {quoted(node.getName())}, which is no argument"
                )
            return self.symbol(node.getName()) if self.arguments is None else self.arguments[node.getName()]
        if kind == "real_e":
            return number(
                float(f"{node.getMantissa()!r}e{node.getExponent()}")
                if "e" not in repr(node.getMantissa())
                else node.getValue()
            )
        if node.isNumber() and not math.isnan(node.getValue()):
            return number(node.getValue())
        fixed = {"constant_pi": Formula("math.pi"), "constant_e": Formula("math.e"), "name_time": self.time}
        fixed |= {"constant_true": number(1), "constant_false": number(0), "name_avogadro": number(AVOGADRO)}
        return fixed.get(kind)

    def _operation(self, kind: str, node: Any, args: list[Formula]) -> Formula | None:
        family, _, name = kind.rpartition("_")
        if kind in _JOINED:
            sign, binding, neutral = _JOINED[kind]
            return joined(args, sign, binding) if args else number(neutral)
        if kind == "function":
            return self._defined(node.getName(), args)
        if not args:
            return self._leaf(kind, node)
        if kind in ("minus", "divide"):
            return (
                over(*args) if kind == "divide" else infix(args[0], "-", SUM, args[1]) if args[1:] else negated(*args)
            )
        if family == "relational":
            self._repeated(*args[1:-1])
            return joined([infix(a, _TESTS[name], TEST, b) for a, b in pairwise(args)] or [number(1)], "and", AND)
        if family == "logical":
            return self._logical(name, args)
        return self._draw(name, args) if family == "distrib_function" else self._function(name, args)

    def of(self, node: Any) -> Formula:
        kind = _KINDS.get(node.getType(), "")
        name = node.getName() or libsbml.formulaToL3String(node)
        if not node.hasCorrectNumberArguments():
            raise refusal_of(self.part, f"gives {quoted(name)} the wrong number of arguments")
        found = self._operation(kind, node, [self.of(node.getChild(k)) for k in range(node.getNumChildren())])
        if not found:
            word = kind.removeprefix("function_").replace("_", "")
            advice = _INSTEAD.get(word, "write the formula without it")
            raise refusal_of(
                self.part, f"uses {quoted(word if word in _INSTEAD else name)}, which raretail lacks; {advice}"
            )
        if len(found.text) > MAX_EXPRESSION_LENGTH:
            raise refusal_of(
                self.part, f"has a formula of over {MAX_EXPRESSION_LENGTH:,} characters; split it by rules"
            )
        return found


def joined(parts: list[Formula], sign: str, binding: int) -> Formula:
    whole = parts[0]
    for part in parts[1:]:
        whole = infix(whole, sign, binding, part)
    return whole
