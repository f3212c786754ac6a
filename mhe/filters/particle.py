"""The particle filter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import EstimationError, InputError, unknown_name
from mhe._base.noise import Noise, Unknown
from mhe._base.priors import Gaussian
from mhe._base.readings import joined
from mhe._base.results import Outcome
from mhe._calls.offers import EVERYTHING, Offer
from mhe._recursions.cloud import explicit_twin
from mhe._recursions.distributions import Errors
from mhe._recursions.particle_set import ParticleSet, Sampling
from mhe.estimator import group
from mhe.filters.recursive import RecursiveFilter, bounded_system
from mhe.models.model import Model
from mhe.models.system import Tuning
from mhe.moving_horizon import MHE

GUIDE_FAILED = "the MHE failed, so the prior served as the proposal"


class ParticleFilter(RecursiveFilter):
    """Sequential importance resampling on the joined state [x; θ]. Estimates hold the weighted mean and covariance.

    `P0`, `Q` and `R` may be frozen SciPy distributions: one for all, or a list or dict that mixes them with variances.
    `bounds` is True for the model's, False, or a dict that replaces them by name; the density is zero beyond them.

    `proposal` says where new particles are drawn: from the "prior" (the bootstrap filter); from each particle's own
    "ekf" or "ukf" update; or around the solution of an "mhe" of `horizon` intervals that runs alongside.
    The set is resampled ("systematic", "stratified" or "residual") when its effective size falls below `threshold` ×
    `samples`. With `regularise`, copies are shaken apart where Q is too small to part them, and readings that few
    particles explain are taken in stages. A set that collapses is rebuilt, with a warning.

    `discretization="auto"` takes Runge-Kutta steps where a few are accurate, and collocation elsewhere.
    The same `seed` gives the same run.

    SciPy distributions must be continuous and of one variable, so the entries are independent. `P0` is that of x −
    `x0`. Over an interval other than `dt`, the mean and variance of `Q` scale with its length.

    The "mhe" proposal draws 80 % around that solution (`horizon` is 10 by default) and 20 % from the prediction. It
    weighs them against up to four Gaussians fitted to the prediction, so it is approximate for any `samples`.

    `regularise` fits up to four Gaussian clusters, so that separate peaks stay separate. Shaking keeps each cluster's
    mean and covariance. Where Q is small and readings halve the effective size, to below 1,000, the set is drawn again,
    unless a bound has cut it lately. The stages, with Metropolis steps between, start below an effective size of 100 or
    a tenth of `samples`. Below 2 the set has collapsed. More than 10⁸ stored numbers are refused.
    """

    _offers = EVERYTHING & ~Offer.DRIFT_LOSS

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None = None,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown | Noise] | None = None,
        samples: int = 2000,
        seed: Any = 0,
        proposal: str = "prior",
        horizon: int | None = None,
        resampling: str = "systematic",
        threshold: float = 0.5,
        regularise: bool = True,
        bounds: bool | Bounds = True,
        discretization: Any = "auto",
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        choices: dict[str, Any] = {
            "proposal": proposal,
            "resampling": resampling,
            "threshold": threshold,
            "regularise": regularise,
        }
        options = Sampling(samples=samples, seed=seed, **choices)
        if horizon is not None and proposal != "mhe":
            raise InputError(f"horizon: only proposal='mhe' has one, but the proposal is {proposal!r}")
        if not isinstance(model, Model):
            raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
        stated = {"P0": (P0, model.states), "Q": (Q, model.states), "R": (R, model.outputs)}
        noises = {name: noise for name, given in stated.items() if (noise := Errors.of(name, *given))}
        tuning: dict[str, Any] = {
            name: noises[name].variances if name in noises else given for name, (given, _) in stated.items()
        }
        automatic = isinstance(discretization, str) and discretization == "auto"
        tuning |= {"dt": dt, "x0": x0, "estimate": estimate, "interpolate": interpolate}
        tuning["discretization"] = "collocation" if automatic else discretization
        bounds = True if bounds is None else bounds
        system, bounded = bounded_system(model, bounds, **tuning)
        explicit = explicit_twin(system) if automatic else None
        self._set = ParticleSet(system, bounded, options, noises, explicit)
        settings = {name: getattr(options, name) for name in ("samples", *choices)}
        settings["distributions"] = {name: noise.summary for name, noise in noises.items()} or None
        self._guide = None
        if proposal == "mhe":
            settings["horizon"] = horizon = checks.whole("horizon", 10 if horizon is None else horizon)
            tuning["x0"] = system.mean.copy()
            tuning["x0"][: system.nx] += noises["P0"].mean if "P0" in noises else 0
            limited = [name for name in system.names + model.algebraics if name in system.bounds]
            limits: Bounds = {name: system.bounds[name] if bounded else (None, None) for name in limited}
            self._guide = MHE(model, horizon=horizon, bounds=limits, on_failure="raise", **tuning)
        super().__init__(self._set, settings, on_failure=on_failure, timing=timing)

    @property
    def particles(self) -> Array:
        """The particles now, (samples, n): the states, then the unknowns."""
        return self._set.points.T.copy()

    @property
    def weights(self) -> Array:
        """Their weights, (samples,), which sum to 1."""
        return self._set.weights.shares.copy()

    @property
    def effective_samples(self) -> float:
        """1 / Σ weights²."""
        return self._set.weights.size

    def quantile(self, name: str, levels: Any) -> Any:
        """The values that a state or unknown now lies below with the probabilities `levels`."""
        names, levels = self.system.names, checks.numbers("levels", levels)
        if name not in names:
            raise unknown_name("quantile", name, names)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"levels: expected probabilities from 0 to 1, got {levels}")
        return np.quantile(self._set.points[names.index(name)], levels, weights=self.weights, method="inverted_cdf")

    def _update(self, y: Array, u: Array) -> Outcome:
        if self._guide is None:
            return super()._update(y, u)
        sensor = self._set.noises.get("R")
        try:
            solution = self._guide.update(y - (sensor.mean if sensor else 0), self._drive.inputs(u))
        except EstimationError:
            self._set.guide = None
            outcome = super()._update(y, u)
            return replace(outcome, note=outcome.note or GUIDE_FAILED)
        self._set.guide = Gaussian(solution.mean, solution.cov)
        return super()._update(y, u)

    def _predict(self, held: Array, dt: float) -> None:
        if self._guide is not None:
            drive = self._drive
            self._guide._move_towards(drive.inputs(held), dt, drive.inputs(drive.later(held, dt)))
        super()._predict(held, dt)

    def _correct_beyond(self, y: Array, sides: Array, stand_ins: Array, R: Array, u: Array) -> Outcome:
        note = ""
        try:
            if self._guide is not None:  # it proposes nothing here, but must not miss the reading
                self._guide.update(joined(y, sides * ~np.isnan(y)), self._drive.inputs(u))
        except EstimationError:
            note = GUIDE_FAILED
        try:
            self._set.guide, self._set.beyond = None, (y, sides)
            outcome = self._correct(np.where(sides, np.nan, y), u)
        finally:
            self._set.beyond = None
        return replace(outcome, note=outcome.note or note)

    def _check_limits(self, sides: Array, R: Array) -> None:
        if "R" in self._set.noises:
            raise InputError("y: a reading Below or Above a limit needs Gaussian sensor noise; give R as variances")
        super()._check_limits(sides, R)

    def _retuned(self, **changes: Any) -> Tuning:
        for name in ("Q", "R"):
            if changes.get(name) is not None and name in self._set.noises:
                raise InputError(f"{name}: it was given as distributions, which cannot change; build a new filter")
        return super()._retuned(**changes)

    def _follow_tuning(self) -> None:
        super()._follow_tuning()
        if guide := self._guide:
            tuning = self.system.tuning()
            tuning = tuning if self._set.bounded else tuning._replace(limits=guide.system.tuning().limits)
            guide._make_room(tuning)
            guide._set_tuning(tuning)

    def _apply_tuning(self, earlier: Tuning) -> None:
        super()._apply_tuning(earlier)
        if self._guide:
            self._guide._apply_tuning(earlier)

    def _reset(self, mean: Array, variances: Array) -> None:
        super()._reset(mean, variances)
        if self._guide:
            self._guide._reset(mean, variances)

    def _set_clock(self, t: float) -> None:
        super()._set_clock(t)
        if self._guide and not self._started:
            self._guide._set_clock(t)

    def _state(self) -> dict[str, Any]:
        guide = {} if self._guide is None else self._guide._snapshot()
        return {**super()._state(), **{f"guide.{key}": value for key, value in guide.items()}}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        if self._guide is not None:
            self._guide._resume(group(state, "guide"))
