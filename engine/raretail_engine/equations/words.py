"""Other spellings of the language's words, and what to say about a word that it does not know.

A hint must never lead to a different model. So nothing is offered for being merely alike: `atan` is not `tanh`, and
`k3` is not `k2`.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator

from raretail_engine.equations.functions import FUNCTIONS, REDUCTIONS
from raretail_engine.equations.laws import LAWS
from raretail_engine.errors import quoted

RUNNING = {"running_max": "max", "running_min": "min"}
CALLABLE = (*FUNCTIONS, *REDUCTIONS, *LAWS, *RUNNING, "clip", "pow", "interp", "lag", "truncated")
# These are called even where the spec gives the name to something else. Any other is then a product without its *.
ALWAYS_CALLED = (
    *("abs", "sqrt", "exp", "log", "sin", "cos", "tanh", "floor", "minimum", "maximum", "where"),
    *("sum", "mean", "min", "max", "normal", "uniform"),
)
SPELLINGS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{"ln": "log", "power": "pow", "sgn": "sign", "int": "trunc", "fix": "trunc", "ceiling": "ceil", "rint": "round"},
    **{"fabs": "abs", "absolute": "abs", "remainder": "mod", "clamp": "clip", "amin": "min", "amax": "max"},
    **{"standard_t": "student_t", "standard_normal": "normal", "Heaviside": "heaviside"},
    **{"generalised_pareto": "generalized_pareto", "gpd": "generalized_pareto", "ndtr": "normal_cdf"},
}
_INSTEAD = {
    "if": "where(test, a, b)",
    "ifelse": "where(test, a, b)",
    "fmod": "a - b*trunc(a/b), or mod(a, b), which has the sign of b",
    "square": "x^2",
    "sigmoid": "1/(1 + exp(-x))",
    "expit": "1/(1 + exp(-x))",
    "relu": "max(x, 0)",
    "sech": "1/cosh(x)",
    "sec": "1/cos(x)",
    "cot": "1/tan(x)",
    "dot": "a @ b",
    "matmul": "A @ x",
    "delay": "lag(x, delay)",
    "roll": "x[i-1] for the site before",
    "randn": "normal()",
    "rand": "uniform()",
    "random": "uniform()",
    "bernoulli": "uniform() < p",
    "genextreme": "gev(location, scale, shape), whose shape is minus SciPy's c",
    "genpareto": "generalized_pareto(location, scale, shape)",
    "truncnorm": "truncated(normal(mean, sd), low, high)",
    "cummax": "running_max(x)",
    "cummin": "running_min(x)",
}
_NOISES = ("xi", "ξ", "eta", "η", "dW", "dw", "dB", "W", "noise")
_FOR_NAMES = {
    "time": "time is t",
    "inf": "numbers must be finite, but for the bounds of truncated",
    "j": "j is the column, in a model with a grid",
}
_GREEK = {unicodedata.name(chr(code)).split()[-1].lower() for code in range(ord("α"), ord("ω") + 1)} | {"lambda"}
SHORTEST_MISTYPED = 3
MOST_LISTED = 20


def without_prefix(name: str) -> str:
    return name.rpartition(".")[2]


def _slips(word: str) -> Iterator[str]:
    """With a small letter left out, or two swapped."""
    for place in range(len(word)):
        if word[place].islower():
            yield word[:place] + word[place + 1 :]
        if word[place : place + 2].isalpha():
            yield word[:place] + word[place : place + 2][::-1] + word[place + 2 :]


def _is_a_slip(typed: str, known: str) -> bool:
    stems = {re.sub(r"_.*", "", word).lower() for word in (typed, known)}
    if min(len(typed), len(known)) < SHORTEST_MISTYPED or stems <= _GREEK:
        return False
    is_suffixed = any(a in _GREEK and b.startswith(a) for a, b in ((typed, known), (known, typed)))
    return not is_suffixed and (typed in _slips(known) or known in _slips(typed) or typed.lower() == known)


def about_a_function(name: str) -> str:
    if name.lower() in _INSTEAD:
        hint = f"write {_INSTEAD[name.lower()]}"
    elif name.lower() in (*CALLABLE, *SPELLINGS):
        hint = f"write it in small letters, {name.lower()}"
    else:
        hint = f"the functions are {', '.join(sorted(CALLABLE))}"
    return f"unknown function {quoted(name)}; {hint}"


def about_a_name(name: str, defined: Collection[str]) -> str:
    """`defined` are the spec's own names."""
    slips = [known for known in defined if _is_a_slip(name, known)]
    listed = ", ".join(sorted(defined)[:MOST_LISTED]) + ", ..." * (len(defined) > MOST_LISTED)
    if name in _NOISES:
        hint = "if it is white noise, that has its own key, `noise`; otherwise define it under model.parameters"
    elif name in _FOR_NAMES:
        hint = _FOR_NAMES[name]
    elif len(slips) == 1:
        hint = f"define it under model.parameters, or did you mean '{slips[0]}'?"
    else:
        hint = "define it under model.parameters" + f". The model has {listed}" * bool(defined)
    return f"unknown name {quoted(name)}; {hint}"
