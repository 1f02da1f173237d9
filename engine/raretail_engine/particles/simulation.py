"""Settings made ready to run: kernels loaded, and the rule laid out for the loop."""

import math
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from raretail_engine.equations.kernels.arrays import emit_arrays
from raretail_engine.equations.kernels.dynamics import emit_dynamics
from raretail_engine.equations.kernels.loader import host, load
from raretail_engine.equations.kernels.measures import emit_measures
from raretail_engine.particles.tables import Kernels, Kind, Resampler, Rule
from raretail_engine.settings import Settings
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import Exponential, Flat, Learned, NonInteracting, Selecting, TiltedGaussian

MAX_BINS = 1000


class Simulation:
    """What the runs of one group share. `thresholds` are those at which runs use every particle."""

    def __init__(self, settings: Settings, thresholds: list[float]) -> None:
        self.gaussian_tilt = 0.0
        if isinstance(settings.method, TiltedGaussian):
            settings = self._tilt_gaussian(settings)
        self.settings = settings
        self.problem = settings.problem
        self.levels = sign_of(self.problem.spec) * np.array(thresholds, dtype=float)
        self.shape = settings.shape(host().vector_bytes)
        self.constants = settings.constants
        method = settings.method
        self.clone_noise = 0.0 if isinstance(method, TiltedGaussian) else method.clone_noise
        direction = np.array((isinstance(method, Selecting) and method.stratified_noise) or [], dtype=float)
        self.direction = direction / (math.hypot(*direction) or 1.0)
        self.rule = self._rule()
        self.libraries = (
            load(emit_dynamics, self.shape),
            load(emit_measures, self.shape, settings.probes),
            load(emit_arrays),
        )
        moving, measuring, arrays = (library.address for library in self.libraries)
        self.start = moving("start")
        quantile = get_cython_function_address("scipy.special.cython_special", "ndtri") if self.rule.stratifies else 0
        addresses = {name: moving(name) for name in ("advance", "copy", "perturb")}
        addresses |= {"measure": measuring("measure"), "normal_quantile": quantile}
        self.kernels = Kernels(*(addresses[name] if name in addresses else arrays(name) for name in Kernels._fields))

    def _tilt_gaussian(self, settings: Settings) -> Settings:
        """Tilting a normal law by exp(c x) moves its mean by c sd**2."""
        assert isinstance(settings.weight, Exponential)
        spec = settings.problem.spec
        self.gaussian_tilt = settings.weight.c
        given = spec.model.parameters
        moved = given | {"mean": given["mean"] + sign_of(spec) * self.gaussian_tilt * given["sd"] ** 2}
        spec = spec.model_copy(update={"model": spec.model.model_copy(update={"parameters": moved})})
        return Settings(settings.problem.of(spec), settings.method)

    def likelihood_ratio(self, outcome: Any) -> Any:
        """The logarithm of the weight that undoes a direct tilt."""
        if not self.gaussian_tilt:
            return 0.0
        spec = self.problem.spec
        c = self.gaussian_tilt
        return -c * (outcome - sign_of(spec) * spec.model.parameters["mean"] + c * spec.model.parameters["sd"] ** 2 / 2)

    def _rule(self) -> Rule:
        settings = self.settings
        problem = self.problem
        method = settings.method
        weight = settings.weight
        profiles = settings.profiles
        selecting = method if isinstance(method, Selecting) else None
        levels = np.unique(self.levels) if len(self.levels) else np.array([math.inf])
        if selecting is None:
            kind = Kind.NONE
        elif isinstance(weight, Flat) or profiles is not None:
            kind = Kind.BINNED
        else:
            kind = Kind.NON_INTERACTING if isinstance(method, NonInteracting) else Kind.NORMALISED
        if profiles is None:
            # Bins beyond the rarest threshold would spend particles on what nobody asked for.
            ceiling = math.inf if (selecting and selecting.score) or problem.stays else levels[-1]
            profiles = np.tile([0.0, ceiling, 0.0], (len(settings.stops), 1))
        perturbs_all = self.clone_noise > 0 and (selecting is None or selecting.perturb == "all")
        bins = weight.bins if isinstance(weight, Flat) and weight.bins else min(max(method.particles // 30, 4), 64)
        guard = weight.safeguard if isinstance(weight, Learned) else None
        return Rule(
            kind=int(kind),
            resampler=int(Resampler[selecting.resampling.upper()]) if selecting else 0,
            particles=method.particles,
            max_particles=settings.max_particles,
            lanes=self.shape.lanes,
            ess_threshold=(selecting and selecting.ess_threshold) or 2.0,
            perturbs_clones=self.clone_noise > 0 and not perturbs_all,
            perturbs_all=perturbs_all,
            stratifies=len(self.direction) > 0,
            banks=problem.banks,
            stays=problem.stays and len(self.levels) > 0,
            bins=min(bins, MAX_BINS),
            flat_share=(weight.flat_share or 0.0) if isinstance(weight, Learned) else 1.0,
            safeguard_share=guard.share if guard else 0.0,
            safeguard_ceiling=math.inf if not guard or guard.ceiling is None else guard.ceiling,
            safeguard_log_weight=-math.inf if not guard or guard.least_log_weight is None else guard.least_log_weight,
            stops=np.array(settings.stops, dtype=np.int64) + problem.spin_up_steps,
            coefficients=settings.coefficients,
            score_range=profiles[:, :2].copy(),
            profiles=profiles[:, 2:].copy(),
            levels=levels,
        )
