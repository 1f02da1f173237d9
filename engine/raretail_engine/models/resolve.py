"""Which kind of model a spec means. This is the one place that tells the kinds apart."""

from raretail_engine.equations.parameters import worked_out
from raretail_engine.errors import quoted, refusal, suggestion
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.models.equations import as_typed, from_catalogue
from raretail_engine.models.kind import ModelKind
from raretail_engine.models.plugins import PythonModel, installed_models, load_model
from raretail_engine.models.python import from_python
from raretail_engine.spec.fields import canonical
from raretail_engine.spec.model import Model


def resolve_model(model: Model, python: PythonModel | None = None, in_continuous_time: bool = False) -> ModelKind:
    if model.state and (python or model.name):
        raise refusal("model.state", "a model has either a name or equations; `raretail new` writes out the equations")
    if model.jumps and not model.state:
        raise refusal("model.jumps", "jumps go with equations under state; `raretail new` writes out a model's")
    if python:
        return from_python(model, python)
    if model.name is None:
        if not model.state:
            raise refusal("model", f"give equations under state, or a name; {suggestion('', CATALOGUE)}")
        return as_typed(model)
    if name := canonical(model.name, CATALOGUE):
        return from_catalogue(model, name, in_continuous_time)
    installed = installed_models()
    if name := canonical(model.name, installed):
        plugin = load_model(installed[name], worked_out(model.parameters))
        return from_python(model.model_copy(update={"name": name}), plugin)
    known = [*CATALOGUE, *installed]
    raise refusal("model.name", f"unknown model {quoted(model.name)}; {suggestion(model.name, known)}")
