"""Jobs without a service."""

import logging
from collections.abc import Mapping
from typing import Any

from raretail.result import Result, held_result
from raretail.spec_files import read_spec
from raretail_engine.admission.job import admit
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.warnings import closing_warnings
from raretail_engine.execution.local import run_job
from raretail_engine.models.plugins import PythonModel
from raretail_engine.results.jobs import Cost
from raretail_engine.samplers.limits import Limits
from raretail_engine.spec.reading import SpecLike
from raretail_engine.storage.archive import Manifest
from raretail_engine.version import engine_version


def estimate(spec: SpecLike, model: PythonModel | None = None, *, threads: int | None = None) -> Result:
    """Runs a job in this process, and gives the same numbers as a service would.

    A Python model is passed as `model`, or as the "model" of a dictionary. `threads` defaults to every core,
    or to one for a Python model; it changes no result.
    """
    if threads is not None and threads < 1:
        raise ValueError("threads must be at least 1")
    if isinstance(spec, Mapping):
        given: Any = spec.get("model", {})
        if model is None and hasattr(given, "advance"):
            model = given
            given = {}
        spec = {**spec, "model": given or {"name": type(model).__name__}} if model is not None else spec
    admitted = admit(read_spec(spec), Limits(), model)
    for hint in dict.fromkeys(admitted.problem.system.scope.hints):  # Now, since the job may be long and in vain.
        logging.getLogger("raretail").warning(hint)
    evidence = run_job(admitted.problem, Limits(), threads)
    curve = tail(evidence)
    manifest = Manifest(
        engine_version=engine_version(),
        spec=admitted.quote.spec,
        warnings=admitted.quote.warnings + closing_warnings(evidence),
        cost=Cost(model_steps=evidence.model_steps, cpu_seconds=evidence.cpu_seconds),
        tail=curve,
        plan=evidence.plan,
    )
    return held_result(manifest, evidence, admitted.problem)
