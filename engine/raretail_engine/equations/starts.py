"""Initial values that depend on each other: the members of an ensemble, and draws that a copula joins."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from raretail_engine.equations import tables
from raretail_engine.equations.algebra import Term, applied, sum_of
from raretail_engine.equations.checking import SINGLE
from raretail_engine.equations.interpreter import Array, Dual, Interpreter
from raretail_engine.equations.parameters import known_numbers
from raretail_engine.equations.reading import Reader
from raretail_engine.equations.scope import Scope, parameter
from raretail_engine.equations.tree import DRAWS, Node, apply
from raretail_engine.errors import quoted, refusal, suggestion
from raretail_engine.spec.fields import MAX_LISTED_NUMBERS
from raretail_engine.spec.model import Copula, Model

TRIED_DRAWS = np.linspace(-6, 6, 49)


def _check_variables(model: Model, names: list[str], field: str) -> None:
    for name in names:
        if name not in model.state:
            raise refusal(field, f"{quoted(name)} is not a variable under model.state; {suggestion(name, model.state)}")


def _from_the_ensemble(model: Model, scope: Scope) -> dict[str, Node]:
    ensemble = {name: np.array(members, float) for name, members in sorted((model.ensemble or {}).items())}
    if not ensemble:
        return {}
    _check_variables(model, list(ensemble), "model.ensemble")
    if len({len(members) for members in ensemble.values()}) > 1:
        counts = ", ".join(f"{name} has {len(members):,}" for name, members in ensemble.items())
        raise refusal("model.ensemble", f"every variable needs as many members, but {counts[:200]}")
    if sum(members.size for members in ensemble.values()) > MAX_LISTED_NUMBERS:
        raise refusal("model.ensemble", f"it may hold {MAX_LISTED_NUMBERS:,} numbers in all")
    count = Term(scope.lift(parameter(model.members)))
    member = applied("floor", Term(scope.draw("uniform", SINGLE)) * count)
    initial = {}
    for name, members in ensemble.items():
        variable = scope.names[name]
        place = scope.place(
            ("members", variable.index, 0), tables.laid_out(np.arange(float(members.size)), members.ravel())
        )
        position = member * variable.rows + (Term(Node("i", size=variable.size)) if variable.size else 0)
        initial[name] = replace(apply("interp", position.node), index=place, number=members.size + 1)
        if model.state[name].initial is not None:
            scope.hints.append(f"model.state.{name}.initial is not used, since {name} starts from the ensemble.")
    return initial


def _factor_of(copula: Copula, scope: Scope) -> Array:
    """Cholesky's, of the correlation matrix."""
    field = "model.copula.correlation"
    count = len(copula.variables)
    given = known_numbers(scope, copula.correlation, field)
    matrix = given if given.ndim else np.where(np.eye(count), 1.0, given)
    if matrix.shape != (count, count) or not np.allclose(matrix, matrix.T) or not np.allclose(matrix.diagonal(), 1):
        raise refusal(field, f"must be one number, or a symmetric {count} x {count} matrix with ones on its diagonal")
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        message = "no variables can have these correlations: each lies strictly between -1 and 1, and they must agree"
        raise refusal(field, f"{message}, so that the matrix is positive definite") from None


def _own_draw(reader: Reader, name: str, initial: Node) -> Node:
    draws = reader.with_lets.draws_in([initial])
    if len(draws) == 1 and draws[0] in initial.walk() and not reader.scope.names[name].size:
        tried = {"normal": TRIED_DRAWS, "uniform": ndtr(TRIED_DRAWS)}
        inputs: dict[str, Dual] = {kind: (np.tile(tried[kind], (draws[0].index + 1, 1)), None) for kind in DRAWS}
        inputs["t"] = np.zeros((1, 1)), None
        values = Interpreter(reader.with_lets.lets, np.array(reader.scope.constants), inputs)(initial)[0]
        if not (np.diff(values) < 0).any():
            return draws[0]
    message = f"{name} must be a single number whose initial value is one draw, such as weibull(10, 300)"
    raise refusal("model.copula.variables", f"{message}, or grows with one")


def _replaced(node: Node, old: Node, new: Node) -> Node:
    return new if node == old else replace(node, args=tuple(_replaced(arg, old, new) for arg in node.args))


def _joined(reader: Reader, copula: Copula, initial: dict[str, Node]) -> dict[str, Node]:
    scope = reader.scope
    _check_variables(reader.model, copula.variables, "model.copula.variables")
    if len(set(copula.variables)) < len(copula.variables) or set(copula.variables) & set(reader.model.ensemble or ()):
        raise refusal("model.copula.variables", "a variable is named twice, or starts from the ensemble")
    draws = [_own_draw(reader, name, initial[name]) for name in copula.variables]
    normals = [draw if draw.op == "normal" else scope.draw("normal", SINGLE) for draw in draws]
    joined = {}
    for name, draw, row in zip(copula.variables, draws, _factor_of(copula, scope), strict=True):
        terms = [Term(scope.lift(parameter(factor))) * z for factor, z in zip(row, normals, strict=True) if factor]
        normal = sum_of(terms).node
        joined[name] = _replaced(initial[name], draw, normal if draw.op == "normal" else apply("normal_cdf", normal))
    return joined


def initial_values(reader: Reader) -> dict[str, Node]:
    model = reader.model
    initial = _from_the_ensemble(model, reader.scope)
    initial |= {name: reader.initial(name) for name in model.state if name not in initial}
    if model.copula:
        joined = _joined(reader, model.copula, initial)
        reader.fields |= {f"model.state.{name}.initial": node for name, node in joined.items()}
        initial |= joined
    return initial
