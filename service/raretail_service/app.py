"""The FastAPI application."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from raretail_service.context import Context
from raretail_service.gate import Gate
from raretail_service.metrics import Metrics, Timing
from raretail_service.pages import form, listing, views
from raretail_service.problems import describe_errors, handle_errors
from raretail_service.routes import jobs, results, server, storage, sweeps, users


class Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        is_new = self.openapi_schema is None
        schema = super().openapi()
        if is_new:
            describe_errors(schema)
            schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
            schema["security"] = [{"token": []}]
        return schema


def create_app(context: Context) -> FastAPI:
    app = Application(
        title="raretail",
        summary="Very small probabilities in stochastic and chaotic systems",
        version=version("raretail"),
        docs_url=None,  # The stock pages load their scripts from the internet.
        redoc_url=None,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context = context
    app.state.metrics = Metrics(context.database)
    for module in (jobs, results, sweeps, users, storage, server, form, listing, views):
        app.include_router(module.router)
    app.mount("/static", StaticFiles(directory=Path(views.__file__).with_name("static")))
    handle_errors(app)
    app.add_middleware(Gate, context=context)
    app.add_middleware(Timing, metrics=app.state.metrics)
    return app
