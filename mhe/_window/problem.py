"""The one definition of the window problem, which every solver consumes."""

from typing import Any, Literal

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.losses import Losses
from mhe._base.noise import whitener
from mhe._base.truncation import VAGUE
from mhe._window import constraints as limits
from mhe.models.model import Model
from mhe.models.system import System

Objective = Literal["marginal", "joint"]
# Patterns of missing readings usually repeat; random ones must not fill the memory.
KEPT_WHITENERS = 256
# A spread of up to this many times the process noise's is kept up by that noise, as in a trace component. It is no
# sign of a poor prior, and cutting it off at a bound at every sample would push the estimate away from there.
NOISE_ALONE = 10
# Less than a molecule in a mole. A burnt-out component whose noise is given as a share of its value has such an error
# bar. It is never near Gaussian, and would alone keep the solver busy and the estimate in doubt.
TRACE = 1e-24


class Problem:
    """Over the nodes k = 0..N of a window, with ξ = [x; θ]:

        minimise    Γ(ξ₀) + ½ Σ wₖᵀ Qₖ⁻¹ wₖ + Σ ρ(Tₖ (yₖ − h(ξₖ))) + ½ Σ weight · sₖ² + V
        subject to  ξₖ₊₁ = F(ξₖ) + wₖ,    lower ≤ [ξₖ; g(ξₖ) − sₖ] ≤ upper

    F is `system.step`, and [h; g] is `system.node`. ρ is `losses`, and Γ the arrival cost. s is zero except in soft
    constraints, and w is confined to the range of Q. V is ½ log det H under the marginal `objective`, and 0 under the
    joint one. What differs between samples is data, held by a `Window`.
    """

    def __init__(
        self,
        model: Model,
        *,
        loss: Any = None,
        constraints: Any = None,
        objective: Objective | None = None,
        **tuning: Any,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
        everything = model.states + model.algebraics + model.parameters
        own = tuning.get("bounds")
        own = {name: pair for name, pair in own.items() if name in everything} if isinstance(own, dict) else None
        bounds = {**model.bounds, **checks.bounds("bounds", own, everything)}
        # z is not a variable of the window, so its bounds are constraints on the states.
        given = limits.listed(constraints) + [
            limits.Constraint(name, *bounds[name])
            for name in model.algebraics
            if name in bounds and np.isfinite(bounds[name]).any()
        ]
        g, (lower, upper, softness) = limits.stack(model, given)
        self.system = system = System(model, extra=[g] if len(softness) else [], guard=True, **tuning)
        self.ng, self._model, self._constraints = len(softness), model, g
        self.lower, self.upper = np.concatenate([system.lower, lower]), np.concatenate([system.upper, upper])
        self.softness = np.concatenate([np.zeros(system.n), softness])
        self.losses = Losses(loss, system.model.outputs)
        self.robust = bool(self.losses.robust.any())
        self.linear = system.step.linear and system.node.linear
        lasting = system.first_unknown < system.n
        if objective not in (None, "marginal", "joint"):
            raise unknown_name("objective", objective, ("marginal", "joint"))
        self.objective = objective or ("marginal" if lasting else "joint")
        first = system.n if self.linear or self.objective == "joint" else system.first_unknown * lasting
        self.directions = np.arange(first, system.n)  # the variables that the marginal force acts on
        self.equalities = np.flatnonzero(self.lower == self.upper)
        # What a prior that has gone wrong is widened by: the first one, unless that was flat.
        self.widening = np.minimum(system.P0.diagonal(), system.typical**2) + system.Q.diagonal()
        # A bound may be passed by `slack`, which is far below the integration error and is then clipped away.
        self.slack = 1e-4 * system.atol[: system.n]
        # The integrator cannot tell states apart that are closer than this.
        self.resolution = 0.1 * system.atol[: system.n]
        # A smaller move never calls for another step or a doubt.
        self.negligible = np.maximum(self.resolution, TRACE * min(system.typical.max(), 1) * (system.lower == 0))
        self.vague = np.maximum(VAGUE * system.typical, NOISE_ALONE * np.sqrt(system.Q.diagonal()))
        self._whiteners: dict[bytes, Array] = {}
        self._R, self.full_whitener = b"", np.zeros_like(system.R)
        self.follow_tuning()
        # The variables whose noise has a robust loss, and those losses.
        self.jumping = np.array([system.names.index(name) for name in system.drift_losses], dtype=int)
        self.drift_losses = Losses(system.drift_losses, list(system.drift_losses)) if system.drift_losses else None

    def follow_tuning(self) -> bool:
        """Take the system's present R and bounds. True if the bounds have changed."""
        system, n = self.system, self.system.n
        if (R := system.R.tobytes()) != self._R:
            self._whiteners.clear()
            self.full_whitener[:], self._R = self.whitener(np.ones(system.ny, dtype=bool)), R
        moved = (self.lower[:n] != system.lower).any() or (self.upper[:n] != system.upper).any()
        self.lower[:n], self.upper[:n] = system.lower, system.upper
        return bool(moved)

    def fingerprints(self) -> dict[str, list[str]]:
        """The losses and the constraints as numbers, to nine digits, for a checkpoint to compare by content."""
        system, residuals = self.system, np.array([-7.3, -0.004, 0.6, 2.1, 40.0])
        losses = self.losses.evaluate(np.tile(residuals[:, None], system.ny))[1]
        # Points that do not depend on the prior, which a restored estimator need not share.
        sizes = system.nx, system.nz, self._constraints.size1_in(2), len(self._model.parameters)
        points = [[scale * (1 + np.arange(size) / (size + 1)) for size in sizes] for scale in (0.31, 7.7, 290.0)]
        values = [self._constraints(*point).full().ravel() for point in points]
        constraints = np.concatenate([*values, *(part[system.n :] for part in (self.lower, self.upper, self.softness))])
        numbers = {"loss weights": losses.ravel() if self.robust else np.zeros(0), "constraint values": constraints}
        if self.drift_losses:
            numbers["drift weights"] = self.drift_losses.evaluate(np.tile(residuals[:, None], len(self.jumping)))[
                1
            ].ravel()
        return {name: [f"{value:.8e}" for value in part] for name, part in numbers.items()}

    def whitener(self, present: Any) -> Array:
        """T (ny, ny) for the readings that are `present`."""
        key = present.tobytes()
        if key not in self._whiteners:
            if len(self._whiteners) >= KEPT_WHITENERS:
                self._whiteners.clear()
            self._whiteners[key] = np.ascontiguousarray(whitener(self.system.R, present))
        return self._whiteners[key]
