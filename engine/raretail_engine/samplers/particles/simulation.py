"""Settings made ready to run: kernels loaded, and the selection rule laid out for the loop."""

import math

import numpy as np
from numba.extending import get_cython_function_address

from raretail_engine.equations.kernels.arrays import ARRAY_KERNELS, emit_arrays
from raretail_engine.equations.kernels.loader import load
from raretail_engine.samplers.particles.structures import Allocation, Floats, Resampler, Setup
from raretail_engine.samplers.settings import Settings
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import NonInteracting, Selecting
from raretail_engine.spec.rules import Rank

MAX_BINS = 1000
PARTICLES_PER_BIN = 30
FEWEST_DEFAULT_BINS = 4
MOST_DEFAULT_BINS = 64
ALWAYS_SELECT = 2.0
LEAST_SAMPLE_SIZE = 0.5  # With room for rounding.
NEARLY_HALFWAY = 0.35


class Simulation:
    """What the runs of one group share. `thresholds` are those at which runs use every particle."""

    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        method = settings.method
        self.settings = settings
        self.problem = settings.problem
        self.levels = sign_of(self.problem.spec) * np.array(thresholds, dtype=float)
        self.clone_noise: float = getattr(method, "clone_noise", 0.0)
        direction = np.array((isinstance(method, Selecting) and method.stratified_noise) or [], dtype=float)
        self.direction = direction / (math.hypot(*direction) or 1.0)
        self.extreme_limits = self.problem.extreme_limits(thresholds)
        self.setup = self._setup()
        self.make_states = self.problem.model.prepare(settings.blueprint)
        self._library = load(emit_arrays)
        self.addresses = {name: self._library.address(name) for name in ARRAY_KERNELS}
        self.addresses["normal_quantile"] = (
            get_cython_function_address("scipy.special.cython_special", "ndtri") if self.setup.stratifies else 0
        )

    @property
    def is_plain(self) -> bool:
        """No stop changes the particles. An effective sample size is at least 1, so some thresholds are never met."""
        setup = self.setup
        selects = setup.allocation != Allocation.NONE and setup.ess_threshold * setup.max_particles > LEAST_SAMPLE_SIZE
        return not (selects or setup.perturbs_all or setup.stratifies)

    def _allocation(self) -> Allocation:
        method = self.settings.method
        if not isinstance(method, Selecting):
            return Allocation.NONE
        if self.settings.binning:
            return Allocation.WEIGHTED_ENSEMBLE
        return Allocation.NON_INTERACTING if isinstance(method, NonInteracting) else Allocation.NORMALISED

    def _profiles(self, levels: Floats) -> Floats:
        if self.settings.profiles is not None:
            return self.settings.profiles
        # Bins beyond the rarest threshold would spend particles on what nobody asked for.
        is_in_other_units = getattr(self.settings.method, "score", None) or self.problem.is_survival
        ceiling = math.inf if is_in_other_units else levels[-1]
        return np.tile([0.0, ceiling, 0.0], (len(self.settings.stops), 1))

    def _halfway_stop(self) -> int:
        gaps = np.abs(np.array(self.settings.stops) / self.problem.steps - 0.5)
        return int(gaps.argmin()) if self.problem.is_first_passage and gaps.min() < NEARLY_HALFWAY else -1

    def _setup(self) -> Setup:
        settings = self.settings
        method = settings.method
        selecting = method if isinstance(method, Selecting) else None
        binning = settings.binning
        safeguard = binning.safeguard if binning else None
        levels = np.unique(self.levels) if len(self.levels) else np.array([math.inf])
        profiles = self._profiles(levels)
        perturbs_all = self.clone_noise > 0 and (selecting is None or selecting.perturb == "all")
        default_bins = min(max(method.particles // PARTICLES_PER_BIN, FEWEST_DEFAULT_BINS), MOST_DEFAULT_BINS)
        ceiling = safeguard.ceiling if safeguard else None
        least_log_weight = safeguard.least_log_weight if safeguard else None
        return Setup(
            allocation=int(self._allocation()),
            resampler=int(Resampler[selecting.resampling.upper()]) if selecting else 0,
            particles=method.particles,
            max_particles=settings.max_particles,
            ess_threshold=(selecting and selecting.ess_threshold) or ALWAYS_SELECT,
            perturbs_clones=self.clone_noise > 0 and not perturbs_all,
            perturbs_all=perturbs_all,
            stratifies=len(self.direction) > 0,
            sorts=len(self.direction) > 0 or binning is not None or isinstance(settings.rule, Rank),
            is_first_passage=settings.counts_crossings,
            has_routes=bool(settings.scoring.routes or settings.jump_routes),
            has_strata=settings.proposal is not None,
            is_survival=self.problem.is_survival and len(self.levels) > 0,
            halfway_stop=self._halfway_stop(),
            bins=min((binning and binning.bins) or default_bins, MAX_BINS),
            flat_share=binning.flat_share if binning else 1.0,
            safeguard_share=safeguard.share if safeguard else 0.0,
            safeguard_ceiling=math.inf if ceiling is None else ceiling,
            safeguard_log_weight=-math.inf if least_log_weight is None else least_log_weight,
            stops=np.array(settings.stops, dtype=np.int64) + self.problem.spin_up_steps,
            coefficients=settings.coefficients,
            score_range=profiles[:, :2].copy(),
            profiles=profiles[:, 2:].copy(),
            levels=levels,
        )
