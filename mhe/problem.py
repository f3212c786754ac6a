"""The one definition of the window problem, which every solver consumes."""

from typing import Any

import numpy as np

from mhe import checks
from mhe import constraints as limits
from mhe.errors import InputError
from mhe.losses import Losses
from mhe.models.model import Model
from mhe.models.system import System
from mhe.noise import is_diagonal, whitener


class Problem:
    """Over the nodes k = 0..N of a window, with ξ = [x; θ]:

        minimise    Γ(ξ₀) + ½ Σ wₖᵀ Qₖ⁻¹ wₖ + Σ ρ(Tₖ (yₖ − h(ξₖ))) + ½ Σ weight · sₖ²
        subject to  ξₖ₊₁ = F(ξₖ) + wₖ,    lower ≤ [ξₖ; g(ξₖ) − sₖ] ≤ upper

    F is `system.step`, and [h; g] is `system.node`. ρ is `losses`, and Γ the arrival cost. s is zero except in soft
    constraints, and w is confined to the range of Q. What differs between samples is data, held by a `Window`.
    """

    def __init__(self, model: Model, *, loss: Any = None, constraints: Any = None, **tuning: Any) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
        given = [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
        everything = model.states + model.algebraics + model.parameters
        own = tuning.get("bounds")
        own = {name: pair for name, pair in own.items() if name in everything} if isinstance(own, dict) else None
        bounds = {**model.bounds, **checks.bounds("bounds", own, everything)}
        # z is not a variable of the window, so its bounds are constraints on the states.
        given = [*given] + [
            limits.Constraint(name, *bounds[name])
            for name in model.algebraics
            if name in bounds and np.isfinite(bounds[name]).any()
        ]
        g, (lower, upper, softness) = limits.stack(model, given)
        self.system = system = System(model, extra=[g] if len(softness) else [], guard=True, **tuning)
        self.ng = len(softness)
        self.lower, self.upper = np.concatenate([system.lower, lower]), np.concatenate([system.upper, upper])
        self.softness = np.concatenate([np.zeros(system.n), softness])
        self.losses = Losses(loss, system.model.outputs)
        self.robust = bool(self.losses.robust.any())
        self.linear = system.step.linear and system.node.linear
        self.whiten = np.ascontiguousarray(whitener(system.R, np.ones(system.ny, dtype=bool)))
        self.diagonal = is_diagonal(system.R)  # so is every T then, which keeps IPOPT's derivatives sparse
