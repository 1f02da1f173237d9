"""A short `repr`, for objects that may hold thousands of numbers."""

from itertools import islice

from pydantic import BaseModel

LONGEST_VALUE = 90
LONGEST_WHOLE = 300
SHOWN_ITEMS = 4


def _brief(value: object) -> str:
    if isinstance(value, list | dict):
        pairs = (f"{key!r}: {_brief(item)}" for key, item in value.items()) if isinstance(value, dict) else None
        items = ", ".join(islice(pairs or map(_brief, value), SHOWN_ITEMS))
        is_short = len(value) <= SHOWN_ITEMS and len(items) <= LONGEST_VALUE
        inside = items if is_short else f"{len(value)} item{'s' * (len(value) > 1)}"
        return f"{{{inside}}}" if pairs else f"[{inside}]"
    text = repr(value)
    if len(text) <= LONGEST_VALUE:
        return text
    return f"{type(value).__name__}(...)" if isinstance(value, BaseModel) else f"{text[:LONGEST_VALUE]}..."


class Brief(BaseModel):
    def __repr__(self) -> str:
        """Without what is at its default."""
        fields = type(self).model_fields
        parts = (f"{name}={_brief(value)}" for name, value in self if value != fields[name].default)
        shown = ""
        for part in parts:
            if len(shown) + len(part) > LONGEST_WHOLE:
                shown += "..., "
                break
            shown += f"{part}, "
        return f"{type(self).__name__}({shown.removesuffix(', ')})"

    __str__ = __repr__
