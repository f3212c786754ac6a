"""The estimator of one unit, whose coupled inputs are other estimators' results."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.noise import whitener
from mhe._base.results import Outcome
from mhe.models.flow import Points
from mhe.models.model import Model
from mhe.networks.node import Node


class Doubt(NamedTuple):
    """The covariance of the `inputs` that one neighbour feeds, and a move of each that stays within its bounds."""

    inputs: Any
    cov: Array
    moves: Array


class UnitNode(Node):
    """Over an interval the error moves as e⁺ = A e + Σ Bⱼ eⱼ + w, where eⱼ is the error of neighbour j.

    These errors are correlated, by an amount that no node knows: eⱼ persists from sample to sample, and a recycle
    brings e back. For any correlation, and any weights ω > 0 that sum to 1,

        cov(e⁺) ≤ A P Aᵀ / ω₀ + Σ Bⱼ Pⱼ Bⱼᵀ / ωⱼ + Q.

    The node takes the weights that minimise the scaled trace, and puts what exceeds A P Aᵀ into the interval's noise.
    Where the outputs depend on a coupled input, Dⱼ Pⱼ Dⱼᵀ is added to R.
    """

    def __init__(self, model: Model, limits: Any, **arguments: Any) -> None:
        super().__init__(model, limits, **arguments)
        self._mover, self._sensors = self.system.mover(1, derive=True), self.system.reader(1)
        self._widened: Array | None = None
        self._noise: Array | None = None

    def look_ahead(self, u: Array, dt: float, end: Array) -> Array:
        """Where the unit would be after `dt`. Nothing changes."""
        mean = self.belief().mean
        self._mover.dt[0] = dt
        moved = self._evaluate(self._mover, mean, self._drive.over(u, 0, self.system.p, end, dt))
        return np.clip(moved, self.system.lower, self.system.upper) if np.isfinite(moved).all() else mean

    def advance(self, u: Array, dt: float, end: Array, doubts: Sequence[Doubt]) -> None:
        held = self._drive.over(u, 0, self.system.p, end, dt)
        self._noise = self.system.Q * (dt / self.dt) + self._coupling_noise(held, dt, doubts) if doubts else None
        self.move(u, dt, end)

    def take(self, y: Array, u: Array | None, doubts: Sequence[Doubt]) -> tuple[Array, Outcome]:
        extra = None
        if doubts and u is not None:
            mean, seen = self.belief().mean, self._drive.over(u, 0, self.system.p)
            extra = sum(self._effects(self._sensors, mean, seen, self._evaluate(self._sensors, mean, seen), doubts))
            extra = np.asarray(extra)[: self.system.ny, : self.system.ny]
            self._widened = self.system.R + extra if extra.any() else None
        estimate = self.update(y, u)
        self._widened = None
        if extra is not None:
            estimate.innovation_cov[:] += extra
        return estimate.values, estimate.outcome

    def take_late(self, y: Array, ago: float) -> tuple[Array, Outcome]:
        """Readings from `ago` before now. Without any, the estimate as it stands."""
        given = not np.isnan(y).all()
        if given and ago <= self._t - self._window.t[0] + self._time_tolerance():
            estimate = self.update(y, t=self._t - ago)
            return estimate.values, estimate.outcome
        # The network checks the reach, but cannot know that of a node that has been silent.
        estimate = self.update(np.full_like(y, np.nan))
        return estimate.values, Outcome(
            False, "a late reading was older than the window"
        ) if given else estimate.outcome

    def _predict(self, held: Array, dt: float) -> None:
        if self._noise is None:
            super()._predict(held, dt)
        else:
            self._move_on(held, [dt], self._t, self._noise)

    def _update(self, y: Array, u: Array) -> Outcome:
        if self._widened is None:
            return super()._update(y, u)
        return self._assimilate(y, u, partial(whitener, self._widened))

    def _load(self, state: dict[str, Any]) -> None:
        self._widened = None  # a `take` that was cut short has left its own
        super()._load(state)

    def _coupling_noise(self, u: Array, dt: float, doubts: Sequence[Doubt]) -> Array:
        mover, (mean, cov) = self._mover, self.belief()
        mover.dt[0] = dt
        centre = self._evaluate(mover, mean, u)
        if not np.isfinite(centre).all():
            return np.zeros_like(cov)  # `predict` meets the same failure, and reports it
        own = mover.jacobian[0] @ cov @ mover.jacobian[0].T
        parts = np.array([(own + own.T) / 2, *self._effects(mover, mean, u, centre, doubts)])
        variances = np.abs(np.diagonal(parts, 0, 1, 2))
        sizes = np.sqrt((variances / (variances.sum(axis=0) + np.diag(self.system.Q) + 1e-300)).sum(axis=1))
        factors = sizes.sum() / np.where(sizes > 0, sizes, np.inf)
        factors[0] = max(factors[0] - 1, 0)
        return np.tensordot(factors, parts, 1)

    def _effects(self, points: Points, mean: Array, u: Array, centre: Array, doubts: Sequence[Doubt]) -> list[Array]:
        """Bⱼ Pⱼ Bⱼᵀ for each neighbour, with B from secants over one standard deviation of each input."""
        effects = []
        for inputs, cov, moves in doubts:
            slopes = np.zeros((len(centre), len(inputs)))
            for column, (i, move) in enumerate(zip(inputs.tolist(), moves.tolist(), strict=True)):
                # Where the model is not defined on one side, the other side serves.
                for step in (move, -move) if move else ():
                    pushed = u.copy()
                    pushed[i] += step
                    change = self._evaluate(points, mean, pushed) - centre
                    if np.isfinite(change).all():
                        slopes[:, column] = change / step
                        break
            effect = slopes @ cov @ slopes.T
            effects.append((effect + effect.T) / 2)
        return effects

    def _evaluate(self, points: Points, mean: Array, u: Array) -> Array:
        # No warm start is kept, so that a node which restarts from a checkpoint repeats itself exactly.
        points.x[0], points.z[0], points.u[:], points.steps[0] = mean, self._z, u, 0
        points.run()
        return points.out[0].copy()
