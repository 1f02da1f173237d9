"""Text to Python's syntax tree, through a list of the tokens that equations have.

Only those tokens reach `ast`, with every name and number replaced by a placeholder. So `lambda` can be a
parameter, `^` is a power, and columns refer to what the user typed.
"""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

from raretail_engine.errors import SpecError, quoted, refusal
from raretail_engine.spec.fields import PASTED_SIGNS

MAX_BRACKETS = 50
MAX_DEPTH = 150
KEYWORDS = ("and", "or", "not")

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>(?:(?:np|numpy|math)\.(?:random\.)?)?[^\W\d{_RAISED}][^\W{_RAISED}]*)"
    rf"|(?P<power>[⁺⁻]?[{_RAISED}]{{1,9}}+(?![{_RAISED}]))"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/%@^()\[\],<>≤≥≠])"
    r"|(?P<other>\S)"
)
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
_LOWERED = str.maketrans(_RAISED + "⁺⁻", "0123456789+-")
_HINTS = {
    ".": "attributes are not allowed; only np. and math. may come before a name",
    "=": "the only keywords are a draw's mean and sd, and an expression has no assignment; write == to compare",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "!": "write 'not'",
    "'": "text is not allowed",
    '"': "text is not allowed",
    ":": "there are no slices; write x[i] for every site, or weigh sites as in sum(x*(i < 4))",
    "√": "write sqrt(x)",
}


@dataclass(frozen=True)
class Syntax:
    """A parsed expression. Each `ast.Name` in it stands for the name or number that `leaves` gives."""

    field: str
    root: ast.expr
    leaves: dict[str, str | float]
    columns: list[int]

    def fault(self, node: ast.expr, message: str) -> SpecError:
        return refusal(self.field, message, self.columns[node.col_offset])

    def name(self, node: ast.expr) -> str | None:
        leaf = self.leaves[node.id] if isinstance(node, ast.Name) else None
        return leaf if isinstance(leaf, str) else None

    def spelling(self, node: ast.expr) -> str:
        """The same for parts of any two expressions that differ only in spaces and brackets."""
        return re.sub(r"v\d+", lambda found: str(self.leaves[found[0]]), ast.unparse(node))

    def names(self) -> list[tuple[str, ast.expr]]:
        """The names that are used as values, not called."""
        called = {node.func for node in ast.walk(self.root) if isinstance(node, ast.Call)}
        nodes = (node for node in ast.walk(self.root) if isinstance(node, ast.Name) and node not in called)
        return [(name, node) for node in nodes if (name := self.name(node))]


def _depth(root: ast.AST) -> int:
    depth = 0
    level = [root]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def _after_a_keyword(source: str, leaves: dict[str, str | float]) -> bool:
    *_, before, last = "", "", *source.split()
    return before in ("(", ",") and leaves.get(last) in ("mean", "sd")


def _translate(text: str, field: str) -> tuple[str, dict[str, str | float], list[int]]:
    source = ""
    columns = []
    leaves: dict[str, str | float] = {}
    opened: list[int] = []
    after_value = False

    def placeholder(leaf: str | float) -> str:
        leaves[key := f"v{len(leaves)}"] = leaf
        return key

    for found in _TOKEN.finditer(text.translate(PASTED_SIGNS)):
        token = found[0]
        column = found.start() + 1
        is_value = found.lastgroup in ("number", "name") and token not in KEYWORDS
        if found["other"] and not (token == "=" and _after_a_keyword(source, leaves)):
            raise refusal(field, _HINTS.get(token, f"{quoted(token)} is not allowed in an expression"), column)
        if token == "/" and source.endswith("/ "):
            raise refusal(field, "there is no //; write floor(a/b)", column)
        if is_value and after_value:
            hint = "write where(test, a, b)" if token == "if" else "a product is written with *"
            raise refusal(field, f"an operator is missing before {quoted(token)}; {hint}", column)
        if found["number"] and math.isinf(float(token)):
            raise refusal(field, "this number is too large", column)
        if token in ("(", "["):
            opened.append(column)
            if len(opened) > MAX_BRACKETS:
                raise refusal(field, f"brackets nest more than {MAX_BRACKETS} deep", column)
        elif token in (")", "]") and opened:
            opened.pop()
        if is_value:
            word = placeholder(float(token) if found["number"] else unicodedata.normalize("NFKC", token))
        elif found["power"]:
            word = "** " + placeholder(float(token.translate(_LOWERED)))
        else:
            word = _SPELLINGS.get(token, token)
        after_value = is_value or token in (")", "]") or bool(found["power"])
        source += word + " "
        columns += [column] * (len(word) + 1)
    if opened:
        raise refusal(field, "this bracket is never closed", opened[-1])
    return source, leaves, [*columns, len(text) + 1]


def names_in(text: str) -> set[str]:
    return {unicodedata.normalize("NFKC", found["name"]) for found in _TOKEN.finditer(text) if found["name"]}


def _with_raised_digits_in_names(text: str, names: Collection[str]) -> str:
    """A name such as x¹ is stored as x1. Where the spec defines that, it is the name and no power."""

    def lowered(found: re.Match[str]) -> str:
        name = unicodedata.normalize("NFKC", found[0])
        return found[0].translate(_LOWERED) if name in names else found[0]

    return re.sub(r"[^\W²³]+", lowered, text)


def parse(text: str, field: str, names: Collection[str] = ()) -> Syntax:
    return _parsed(text if text.isascii() else _with_raised_digits_in_names(text, names), field)


@lru_cache(maxsize=1024)
def _parsed(text: str, field: str) -> Syntax:
    """A job reads its expressions again for each step and each group of runs."""
    source, leaves, columns = _translate(text, field)
    if not source:
        raise refusal(field, "the expression is empty")
    too_deep = refusal(field, f"operations nest more than {MAX_DEPTH} deep; name parts of them under let")
    try:
        with warnings.catch_warnings(action="ignore"):
            root = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        offset = (error.offset or len(columns)) - 1
        raise refusal(field, "a value or an operator is missing here", columns[min(offset, len(source))]) from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    if _depth(root) > MAX_DEPTH:
        raise too_deep
    return Syntax(field, root, leaves, columns)


def compared_in(text: str, names: Collection[str]) -> list[str]:
    """The sides of the comparisons in a valid expression, as they were typed, but for those without a name."""
    syntax = parse(text, "", names)
    comparisons = (node for node in ast.walk(syntax.root) if isinstance(node, ast.Compare))
    sides = (side for node in comparisons for side in (node.left, *node.comparators))
    spans = ((syntax.columns[side.col_offset], syntax.columns[(side.end_col_offset or 0) + 1]) for side in sides)
    return [side for start, end in spans if names_in(side := text[start - 1 : end - 1].strip())]
