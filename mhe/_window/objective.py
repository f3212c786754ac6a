"""The one objective, and its terms along a path of a window. _engine/objective.c is its twin."""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe._base.kalman import EXACT
from mhe._base.losses import Losses
from mhe._window.window import Window


def objective(losses: Losses, arrival: Any, effort: Any, residuals: Any, slacks: Any, volume: Any) -> Any:
    """Γ + ½ Σ wᵀ Q⁻¹ w + Σ ρ(r) + ½ Σ s² + V, of numbers or of CasADi symbols.

    `arrival` is Γ, and `effort` the sum of wᵀ Q⁻¹ w. The `residuals` r (a row a node) are in standard deviations, and
    the `slacks` s are the violations of the soft constraints, times the square roots of their weights. The `volume` V
    is ½ log det H under the marginal objective, up to a constant, and 0 under the joint one.
    """
    squares = ca.sumsqr(slacks) if isinstance(slacks, ca.MX) else (slacks**2).sum()
    return arrival + effort / 2 + losses.total(residuals) + squares / 2 + volume


def cost(window: Window, x: Array, costate: Array, volume: float | None = None) -> float:
    """The objective along x (count, n), with linearised outputs, and with the noise Q λ that `costate` stands for.

    Unless `volume` is given, it is linear in x, as the solvers take it.
    """
    problem, first, later = window.problem, costate[0], costate[1:]
    arrival = window.mixture.cost(x[0]) if window.mixture else first @ window.prior.cov @ first / 2
    effort = (later * times(window.noise[:-1], later)).sum()
    softness = problem.softness[x.shape[1] :]
    slacks = excess(window, x)[:, softness > 0] / np.sqrt(softness[softness > 0])
    volume = -(window.force * (x - window.sweep.start)).sum() if volume is None else volume
    return float(objective(problem.losses, arrival, effort, residuals(window, x), slacks, volume))


def pulls(window: Window) -> Array:
    """Minus the slope of the Lagrangian in each node's [h; g] at the solution, (count, ny + ng)."""
    readings = times(window.whiten.mT, window.weight * residuals(window, window.x))
    return np.hstack([readings, window.reaction[:, window.problem.system.n :]])


def residuals(window: Window, x: Array, first: int = 0) -> Array:
    """r = T (y − h) at the nodes from `first`, with h linearised; zero where a reading is missing."""
    miss = window.y[first:] - node_values(window, x, first)[:, : window.problem.system.ny]
    return times(window.whiten[first:], np.where(np.isnan(window.y[first:]), 0, miss))


def limited(window: Window, x: Array) -> Array:
    """[ξ; g] along x, with g linearised, (count, n + ng)."""
    return np.hstack([x, node_values(window, x)[:, window.problem.system.ny :]])


def limit_slopes(window: Window, k: int, rows: Any) -> Array:
    """The slopes (m, n) of some rows of [ξ; g] at node k."""
    n, ny = window.problem.system.n, window.problem.system.ny
    slopes, bound = np.zeros((len(rows), n)), rows < n
    slopes[np.flatnonzero(bound), rows[bound]], slopes[~bound] = 1, window.sweep.C[k, ny + rows[~bound] - n]
    return slopes


def equalities(window: Window, k: int) -> tuple[Array, Array]:
    """Node k's equalities as white readings r = c (ξ − point): c (m, n) and r (m,)."""
    problem, sweep, rows = window.problem, window.sweep, window.problem.equalities
    if not len(rows):
        return np.zeros((0, problem.system.n)), np.zeros(0)
    c, softness = limit_slopes(window, k, rows), problem.softness[rows]
    reach = EXACT * np.minimum(np.sqrt(np.abs(sweep.predicted[k].diagonal())), problem.system.typical) + problem.slack
    spread = np.where(softness > 0, np.sqrt(softness), np.abs(c) @ reach)
    spread[spread == 0] = np.inf  # nothing that is estimated can move it
    values = np.append(sweep.point[k], sweep.E[k, problem.system.ny :])[rows]
    return c / spread[:, None], (window.lower[k, rows] - values) / spread


def excess(window: Window, x: Array) -> Array:
    """By how much the linearised constraints g are violated along x, (count, ng)."""
    values = limited(window, x)
    return np.maximum(np.maximum(window.lower - values, values - window.upper), 0)[:, x.shape[1] :]


def node_values(window: Window, x: Array, first: int = 0) -> Array:
    """The linearised [h; g] at the nodes from `first`."""
    sweep = window.sweep
    return sweep.E[first:] + times(sweep.C[first:], x[first:] - sweep.point[first:])


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]
