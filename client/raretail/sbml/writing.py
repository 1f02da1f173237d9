"""An SBML file as the text of a spec, for a person to read and edit."""

import re
import textwrap
from pathlib import Path
from typing import Any

import tomli_w

from raretail.sbml.document import SbmlError, read_sbml
from raretail_engine.errors import printable

_QUESTION = """\
# SBML has no question in it, so these are for you to change.
horizon = 10
observable = {{expression = "{observable}", over = "final"}}    # or max, min, mean
# thresholds = [100]
inclusive = true    # A count that equals a threshold has passed it.
"""


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + "}"
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?", value):
        return str(value)
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def _tables(model: dict[str, Any]) -> list[str]:
    lines = ["[model]"]
    for key in ("jumps", "events"):
        lines += [f"{key} = [", *(f"  {_value(each)}," for each in model[key]), "]"] if key in model else []
    for key in ("parameters", "state", "let"):
        if key in model:
            lines += ["", f"[model.{key}]", *(f"{name} = {_value(value)}" for name, value in model[key].items())]
    return lines


def _spec_text(path: Path) -> str:
    document, packages = read_sbml(path)
    from raretail.sbml.conversion import Conversion  # It needs libsbml, whose absence has been explained by now.

    sbml = document.getModel()
    conversion = Conversion(sbml)
    model = conversion.table()
    changed = [
        name
        for each in (*model.get("jumps", ()), *model.get("events", ()))
        for name in each.get("change") or each["set"]
    ]
    notes = [f"From SBML, level {document.getLevel()}. Each species is its amount, as a number of molecules."]
    notes += [*conversion.notes, *(f"Left out: the package {name}, which changes no path." for name in packages)]
    comments = [textwrap.fill(printable(note, 400), 120, initial_indent="# ", subsequent_indent="# ") for note in notes]
    name = tomli_w.dumps({"name": " ".join((sbml.getName() or sbml.getId() or "An SBML model").split())[:200]})
    question = _QUESTION.format(observable=(changed or list(model["state"]))[0])
    return "\n".join([*comments, name, question, *_tables(model)]) + "\n"


def spec_text(path: Path) -> str:
    try:
        return _spec_text(path)
    except SbmlError as error:
        raise SbmlError(f"{printable(str(path), 200)}: {error}") from None
