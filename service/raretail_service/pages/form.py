"""The form for a new job. Its fields are the spec's; tables are edited as TOML."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import anyio
import numpy as np
from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from raretail_engine.admission.job import admit
from raretail_engine.errors import Fault, SpecError, printable, refusal
from raretail_engine.models.listing import list_models
from raretail_engine.spec.model import Model
from raretail_engine.spec.reading import load_spec, parse_document, validate
from raretail_engine.spec.writing import as_document, as_toml
from raretail_service.context import Call, Caller
from raretail_service.pages.describing import DRAW_NAMES, FUNCTION_NAMES, equations_of
from raretail_service.pages.rendering import render
from raretail_service.pages.sketch import sketch_of
from raretail_service.pages.views import form_fields
from raretail_service.routes.jobs import make_job, read_job
from raretail_store.errors import QueueFullError

PLAIN_FIELDS = ("name", "horizon", "until", "dt", "seed", "tail")
LISTS = ("thresholds", "probabilities")
TABLES = ("model", "method")
FIRST_EXAMPLE = "ornstein_uhlenbeck"

_previewing = anyio.CapacityLimiter(1)
router = APIRouter(include_in_schema=False)


def _to_fields(document: dict[str, Any]) -> dict[str, str]:
    rest = dict(document)
    observable = rest.pop("observable", {})
    fields = {key: str(rest.pop(key, "")) for key in PLAIN_FIELDS} | {key: as_toml(rest.pop(key, {})) for key in TABLES}
    fields |= {"observable": observable.get("expression", ""), "over": observable.get("over", "final")}
    fields |= {key: ", ".join(map(str, rest.pop(key, []))) for key in LISTS}
    return fields | {"passage_time": "on" if rest.pop("passage_time", None) else "", "more": as_toml(rest)}


def _merged(field: str, table: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    """Messages and the manual give a key's whole name, such as model.parameters, so a field takes that too."""
    for key in table.keys() & more.keys():
        if not (isinstance(table[key], dict) and isinstance(more[key], dict)):
            raise refusal(field, f"{printable(key, 64)} is given twice")
    return table | {key: _merged(field, table[key], value) if key in table else value for key, value in more.items()}


def _table(fields: dict[str, str], key: str) -> dict[str, Any]:
    try:
        table = parse_document(fields.get(key, "").encode())
    except SpecError as error:
        raise SpecError(replace(error.faults[0], field=key)) from None
    if not isinstance(table, dict):
        raise refusal(key, "must be a table")
    return _merged(key, table, table.pop(key)) if isinstance(table.get(key), dict) and key in TABLES else table


def _to_document(fields: dict[str, str]) -> dict[str, Any]:
    document = _table(fields, "more") | {key: _table(fields, key) for key in TABLES}
    document |= {key: fields[key] for key in PLAIN_FIELDS if fields.get(key, "").strip()}
    # Only a comma with a space after it separates, so that 1,5 is refused as ambiguous and not read as two numbers.
    for key in LISTS:
        if words := [word for word in re.split(r",?\s+|;", fields.get(key, "").strip(" []") + " ") if word]:
            document[key] = words
    observable = {"expression": fields.get("observable") or None, "over": fields.get("over", "final")}
    return document | {"observable": observable} | ({"passage_time": True} if fields.get("passage_time") else {})


@cache
def _starters() -> dict[str, Any]:
    """The specs in examples/, with their data read in."""
    return dict(json.loads(Path(__file__).with_name("starters.json").read_bytes()))


def _catalogue_equations(fields: dict[str, str]) -> list[str]:
    try:
        model = validate(Model, _table(fields, "model"))
    except SpecError:
        return []
    return equations_of(model, fields.get("dt") == "auto") if model.name else []


def _form(call: Call, fields: dict[str, str], faults: tuple[Fault, ...] = (), **preview: Any) -> Response:
    errors = defaultdict(list)
    for fault in faults:
        key = re.split(r"[.\[]", fault.field)[0]
        errors[key if key in (*PLAIN_FIELDS, *TABLES, *LISTS, "observable") else "more"].append(str(fault))
    starters = [
        ("Start from a model", [("example", model.name) for model in list_models().models]),
        ("Or from an example", [("starter", name) for name in _starters()]),
    ]
    return render(
        call.request,
        "new.html",
        fields=defaultdict(str, fields),
        errors=errors,
        starters=starters,
        equations=_catalogue_equations(fields),
        functions=FUNCTION_NAMES,
        draws=DRAW_NAMES,
        **{"sketch": None} | preview,
    )


@router.get("/new")
def new_job_page(call: Caller, example: str = FIRST_EXAMPLE, starter: str = "", copy: str | None = None) -> Response:
    if copy:
        return _form(call, _to_fields(as_document(read_job(call, copy).spec)))
    if starter in _starters():
        return _form(call, _to_fields(_starters()[starter]))
    models = {model.name: model for model in list_models().models}
    model = models.get(example, models[FIRST_EXAMPLE])
    start = {"model": {"name": model.name, "parameters": {k: v for k, v in model.parameters.items() if v is not None}}}
    return _form(call, _to_fields({"method": {"name": "auto", "target_relative_error": 0.1}} | model.example | start))


def _preview(call: Call, fields: dict[str, str]) -> Response:
    from raretail_engine.replay.preview import preview

    try:
        problem = admit(load_spec(_to_document(fields)), call.context.config.limits).problem
        times, values = preview(problem)
    except SpecError as error:
        return _form(call, fields, error.faults)
    spec = problem.spec
    thresholds = spec.thresholds if isinstance(spec.thresholds, list) and spec.observable.over != "sum" else []
    sketch = sketch_of(times, np.nan_to_num(values), thresholds)
    caption = f"{len(values)} plain trajectories of {spec.observable.expression}. Nothing has been submitted."
    caption += " Dashed lines are thresholds." * bool(sketch["levels"]) + " `until` does not end them." * bool(
        spec.until
    )
    return _form(call, fields, sketch=sketch, caption=caption)


@router.post("/new/preview")
async def preview_form(call: Caller) -> Response:
    return await anyio.to_thread.run_sync(_preview, call, await form_fields(call.request), limiter=_previewing)


def _submit(call: Call, fields: dict[str, str]) -> Response:
    try:
        job_id = make_job(call, load_spec(_to_document(fields)), "shared" in fields)
    except SpecError as error:
        return _form(call, fields, error.faults)
    except QueueFullError as error:
        return _form(call, fields, (Fault("", str(error)),))
    return RedirectResponse(f"/jobs/{job_id}", 303)


@router.post("/new")
async def submit_form(call: Caller) -> Response:
    return await run_in_threadpool(_submit, call, await form_fields(call.request))
