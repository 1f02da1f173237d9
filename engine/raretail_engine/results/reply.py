"""What all replies share."""

from typing import Literal

from pydantic import ConfigDict

from raretail_engine.spec.brief import Brief

PointStatus = Literal["ok", "unreliable", "not_reached"]


class Reply(Brief):
    """Unknown keys are ignored, so that an older client reads a newer server."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, json_schema_serialization_defaults_required=True)
