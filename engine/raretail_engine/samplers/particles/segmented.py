"""A run of a model whose segments are costly and lie on disk. It pauses only at stops, and keeps itself there."""

from dataclasses import replace

from raretail_engine.samplers.particles.run import ParticleRun, ParticleRunner
from raretail_engine.samplers.particles.structures import Clock
from raretail_engine.storage.records import Arrays, RunRecord


class SegmentedRun(ParticleRun):
    def _begin(self, checkpoint: Arrays | None) -> None:
        """Only the folder's own checkpoint is sure to find the restarts that it needs."""
        super()._begin(self.memory.states.reopen(f"run-{self.group}-{self.replica}"))

    def _pause_step(self) -> int:
        return int(self.simulation.setup.stops[self.now.clock[Clock.STOP]])

    def proceed(self) -> bool:
        is_over = super().proceed()
        self.memory.states.keep(self.checkpoint(), is_over, self.simulation.settings.is_pilot)
        return is_over

    def summarise(self) -> RunRecord:
        record = super().summarise()
        if self.simulation.settings.is_pilot:
            return record
        ends = {"lineage_high": self.now.outcome, "lineage_log_weight": self.now.log_weight}
        own = {name: array[: self.count].copy() for name, array in ends.items()}
        return replace(record, paths=(record.paths or {}) | own | self.memory.states.lineages(self.count))


class SegmentedRunner(ParticleRunner):
    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> ParticleRun:
        return SegmentedRun(self, group, replica, checkpoint)
