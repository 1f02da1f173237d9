"""What one job may take."""

from dataclasses import dataclass

from raretail_engine.errors import Fault, SpecError
from raretail_engine.machine import usable_memory
from raretail_engine.samplers.settings import Settings

MAX_PARTICLES = 10**9
MAX_REPLICAS = 1_000_000


@dataclass(frozen=True)
class Limits:
    """The defaults are those of `estimate`; a server sets its own."""

    max_run_bytes: int = usable_memory()
    max_model_steps: int = 2**53 - 1
    max_thresholds: int = 10_000
    max_runs: int = MAX_REPLICAS

    def check(self, name: str, field: str, needed: float, what: str) -> None:
        if needed > (limit := getattr(self, name)):
            raise SpecError(Fault(field, f"this needs {needed:,.0f} {what}; the limit {name} is {limit:,}"))

    def check_memory(self, settings: Settings, field: str = "method.particles") -> None:
        self.check("max_run_bytes", field, settings.bytes_needed, "bytes of memory for one run")
        if settings.max_particles > MAX_PARTICLES:
            raise SpecError(Fault(field, f"one run holds at most {MAX_PARTICLES:,} particles; add replicas instead"))
