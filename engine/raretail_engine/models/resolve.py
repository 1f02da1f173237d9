"""Which kind of model a spec means. This is the one place that tells the kinds apart."""

from raretail_engine.errors import quoted, refusal, suggestion
from raretail_engine.models.catalogue import CATALOGUE
from raretail_engine.models.equations import as_typed, from_catalogue
from raretail_engine.models.kind import ModelKind
from raretail_engine.models.plugins import InstalledModel, PythonModel, installed_models
from raretail_engine.models.python import from_python
from raretail_engine.models.simulator import from_simulator
from raretail_engine.simulators.declaration import read_simulator, simulator_files
from raretail_engine.spec.fields import canonical
from raretail_engine.spec.model import Model


def resolve_model(model: Model, python: PythonModel | None = None, in_continuous_time: bool = False) -> ModelKind:
    if model.state and (python or model.name):
        raise refusal("model.state", "a model has either a name or equations; `raretail new` writes out the equations")
    for key in ("jumps", "events", "ensemble", "copula"):
        if getattr(model, key) and not model.state:
            raise refusal(f"model.{key}", "this goes with equations under state; `raretail new` writes out a model's")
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
        return from_python(model.model_copy(update={"name": name}), InstalledModel.of(name, model.parameters))
    simulators = simulator_files()
    if name := canonical(model.name, simulators):
        return from_simulator(model.model_copy(update={"name": name}), read_simulator(simulators[name]))
    known = [*CATALOGUE, *installed, *simulators]
    raise refusal("model.name", f"unknown model {quoted(model.name)}; {suggestion(model.name, known)}")
