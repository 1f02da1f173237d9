"""Direct importance sampling of the `gaussian` model: plain particles from the tilted law, weighted at the end."""

from dataclasses import replace

from raretail_engine.models.problem import Problem
from raretail_engine.samplers.particles.run import ParticleRun, ParticleRunner
from raretail_engine.samplers.particles.structures import Floats
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.rules import Exponential
from raretail_engine.storage.records import Arrays


class TiltedGaussianRun(ParticleRun):
    runner: "TiltedGaussianRunner"

    def final_log_weights(self) -> Floats:
        """w <- w exp(-c (x - m + c sd^2 / 2)), the plain density over the tilted one, whose mean is m."""
        spec = self.simulation.problem.spec
        mean = sign_of(spec) * spec.model.numbers["mean"]
        tilt = self.runner.tilt
        half_shift = tilt * spec.model.numbers["sd"] ** 2 / 2
        return super().final_log_weights() - tilt * (self.now.outcome[: self.count] - mean + half_shift)


class TiltedGaussianRunner(ParticleRunner):
    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        """Tilting a normal law by exp(c x) moves its mean by c sd^2."""
        assert isinstance(settings.rule, Exponential)
        spec = settings.problem.spec
        given = spec.model.numbers
        self.tilt = settings.rule.c
        moved = given | {"mean": given["mean"] + sign_of(spec) * self.tilt * given["sd"] ** 2}
        spec = spec.model_copy(update={"model": spec.model.model_copy(update={"parameters": moved})})
        super().__init__(
            replace(settings, problem=Problem.of(spec).with_dt(settings.problem.dt), rule=None), thresholds
        )

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> ParticleRun:
        return TiltedGaussianRun(self, group, replica, checkpoint, threads)
