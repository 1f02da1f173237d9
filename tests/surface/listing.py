"""The public surface as lines of text. `python -m tests.surface.listing` prints today's, to pin a release."""

import inspect
import re
import tempfile

import typer.main

import raretail
from raretail.cli import app
from raretail_service.app import create_app
from raretail_service.context import Context
from raretail_worker.config import Config

REQUIRES = " requires "
_SPECIAL_METHODS = ("__init__", "__enter__", "__exit__")


def _signature(owner, function):
    yield owner
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind != argument.POSITIONAL_ONLY:
            yield f"{owner} takes {argument.name}"
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{owner} takes {argument.name} at {position}"
        if argument.default is not argument.empty:
            yield f"{owner} defaults {argument.name} to {argument.default!r}"
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            yield f"{owner}{REQUIRES}{argument.name}"


def _class(owner, kind):
    yield owner
    yield from (f"{owner} is a {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, Exception))
    if hasattr(kind, "model_fields"):
        return  # Its keys are in the schema.
    for name, member in vars(kind).items():
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        if inspect.isfunction(member) or isinstance(member, staticmethod):
            if getattr(kind, name).__module__.startswith("raretail"):
                yield from _signature(f"{owner}.{name}", getattr(kind, name))
        else:
            yield f"{owner}.{name}"
    for name in re.findall(r"self\.([a-z]\w*)(?=[ ,].*= )", inspect.getsource(kind)):
        yield f"{owner}.{name}"


def python_names():
    for name in raretail.__all__:
        thing = getattr(raretail, name)
        yield from (_class if inspect.isclass(thing) else _signature)(f"python {name}", thing)


def commands(command=None, owner="command raretail"):
    command = command or typer.main.get_command(app)
    yield owner
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    yield from (f"{owner} takes {argument.name} at {position}" for position, argument in enumerate(arguments))
    for parameter in command.params:
        if parameter not in arguments:
            yield from (f"{owner} takes {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
        if parameter.required:
            yield f"{owner}{REQUIRES}{parameter.name}"
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{owner} {name}")


def _keys(schema, named, owner, is_request, within=()):
    """By path, not by class, so that classes may be renamed. A table's tag tells the members of a union apart."""
    if "$ref" in schema:
        name = schema["$ref"].rsplit("/", 1)[1]
        if name == "JobSpec" and owner != "spec":
            yield f"{owner} is a spec"
        elif name not in within:
            yield from _keys(named[name], named, owner, is_request, (*within, name))
        return
    for option in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _keys(option, named, owner, is_request, within)
    properties = schema.get("properties", {})
    owner += "".join(f"<{value['const']}>" for value in properties.values() if "const" in value)
    yield owner
    yield from (f"{owner} may be {word!r}" for word in schema.get("enum", ()))
    if is_request:
        yield from (f"{owner}{REQUIRES}{key}" for key in schema.get("required", ()))
        yield from [f"{owner} may be of type {schema['type']}"] if "type" in schema else []
    for key, inner in properties.items():
        yield from _keys(inner, named, f"{owner}.{key}", is_request, within)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from _keys(schema[key], named, f"{owner}[]", is_request, within)


def _routes(document):
    named = document["components"]["schemas"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (owner := f"route {method.upper()} {path}")
            for parameter in operation.get("parameters", ()):
                yield from _keys(parameter["schema"], named, f"{owner} ?{parameter['name']}", True)
                yield from [f"{owner}{REQUIRES}{parameter['name']}"] if parameter.get("required") else []
            for media, content in operation.get("requestBody", {}).get("content", {}).items():
                yield from _keys(content.get("schema", {}), named, f"{owner} body {media} ", True)
            for status, reply in operation["responses"].items():
                for media, content in reply.get("content", {}).items() if status.startswith("2") else ():
                    yield from _keys(content.get("schema", {}), named, f"{owner} {status} {media} ", False)


def routes_and_spec_keys():
    with tempfile.TemporaryDirectory() as folder:
        config = Config(data_dir=folder)
        document = create_app(Context(config, config.database(), tickets=None, watcher=None)).openapi()
    yield from _routes(document)
    yield from _keys({"$ref": "#/JobSpec"}, document["components"]["schemas"], "spec", True)


def surface():
    settings = (f"setting RARETAIL_{name.upper()}" for name in Config.model_fields)
    return {line.strip() for line in (*python_names(), *commands(), *routes_and_spec_keys(), *settings)}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
