"""About the server itself: its models, its health and its metrics."""

from fastapi import APIRouter, HTTPException, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from raretail_engine.models.listing import list_models
from raretail_engine.results.jobs import Models
from raretail_store import finding, space

router = APIRouter(tags=["Server"])


class Health(BaseModel):
    status: str = "ok"


@router.get("/v1/models")
def get_models() -> Models:
    """The catalogue and the installed plug-ins, with equations that are ready to copy."""
    return list_models()


@router.get("/healthz", openapi_extra={"security": []})
async def get_health() -> Health:
    """Whether the API is alive."""
    return Health()


@router.get("/readyz", openapi_extra={"security": []})
def get_readiness(request: Request) -> Health:
    """Whether the database takes results and the broker answers."""
    context = request.app.state.context
    with context.database.reading() as session:
        is_stuck = finding.is_stuck(session)
    if is_stuck or space.is_full(context.database):
        raise HTTPException(503, "results cannot be written; is the database's disk full? Deleting jobs still works")
    if not context.tickets.is_reachable():
        raise HTTPException(503, "the broker cannot be reached")
    return Health()


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def get_metrics(request: Request) -> Response:
    """For Prometheus."""
    return Response(request.app.state.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)
