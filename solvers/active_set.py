"""Impose the limits on the solution of a sweep, through the dual problem.

A limit that holds the solution back acts as a force on it. The sweep gives the response to each force from the factors
that it already has, so a change of active set needs no new factorisation. The forces μ ≥ 0 minimise
½ μᵀ H μ − μᵀ violation, where H is the posterior covariance of the limited quantities.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtrs
from scipy.optimize import nnls

from mhe.checks import Array

if TYPE_CHECKING:
    from mhe.solvers.sweep import Sweep

# Limits can repeat one another exactly, as those of a constant parameter do at every node.
REGULARISATION = 1e-11
MOST_ADDED = 200


class ActiveSet(NamedTuple):
    """The limits in force: `places` index the flattened (count, n + ng) limits, and `forces` push upwards."""

    places: Any
    forces: Array


def constrain(sweep: "Sweep", count: int) -> ActiveSet | None:
    """Move `sweep.trial` and `sweep.costate` to the constrained solution. None if the limits cannot all be met."""
    w, problem, n = sweep.window, sweep.problem, sweep.n
    free, free_costate = sweep.trial[:count].copy(), sweep.costate[:count].copy()
    lower, upper = w.lower[:count].ravel(), w.upper[:count].ravel()
    values = free_values = sweep.limited(count).ravel()
    slopes = np.abs(sweep.C[:count, sweep.ny :])
    tolerance, spread = (
        np.hstack([scale, (slopes @ scale[:, :, None])[:, :, 0]]).ravel() + 1e-300
        for scale in (np.tile(sweep.slack, (count, 1)), np.sqrt(np.abs(np.diagonal(sweep.cov[:count], 0, 1, 2))))
    )
    softness = np.tile(problem.softness, count)
    places, sides, forces = np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
    pushes = moves = costates = np.zeros((0, count * n))
    last = w.active[:count].ravel()
    held = np.flatnonzero(np.isfinite(np.where(last < 0, lower, upper)) & (last != 0))
    for _ in range(200):
        below, above = lower - values, values - upper
        below[places[sides > 0]] = above[places[sides < 0]] = below[held] = above[held] = -np.inf
        excess = np.maximum(below, above) - tolerance
        new = np.flatnonzero(excess > 0)
        new_sides = np.where(below[new] > above[new], 1.0, -1.0)
        # The last solution's limits go first, with the new violations unless they might be the same ones.
        chosen = _worst(sweep, new, new_sides, excess[new], (spread + tolerance)[new]) if len(held) < 8 else new[:0]
        new, new_sides = np.concatenate([held, new[chosen]]), np.concatenate([-last[held], new_sides[chosen]])
        if not new.size:
            break
        held = held[:0]
        added = directions(sweep, count, new) * new_sides[:, None, None]
        parts = zip((pushes, moves, costates), (added, *sweep.respond(added)), strict=True)
        pushes, moves, costates = (np.vstack([old, part.reshape(len(new), -1)]) for old, part in parts)
        places, sides = np.concatenate([places, new]), np.concatenate([sides, new_sides])
        violation = sides * (np.where(sides > 0, lower[places], upper[places]) - free_values[places])
        H = _gram(pushes, moves, places, sides, len(problem.lower), n) + np.diag(softness[places])
        solved = _dual(H, violation, tolerance[places], np.concatenate([forces > 0, np.ones(len(new), dtype=bool)]))
        if solved is None:
            return None
        forces = solved
        sweep.trial[:count] = free + (forces @ moves).reshape(count, n)
        values = sweep.limited(count).ravel()
    else:
        return None
    sweep.costate[:count] = free_costate + (forces @ costates).reshape(count, n)
    holding = forces > 0
    w.active[:count] = 0
    w.active[np.divmod(places[holding], len(problem.lower))] = -sides[holding]
    return ActiveSet(places[holding], (sides * forces)[holding])


def directions(sweep: "Sweep", count: int, places: Any) -> Array:
    """The gradient of each limited quantity with respect to the whole trajectory, (m, count, n)."""
    n = sweep.n
    nodes, rows = np.divmod(places, len(sweep.problem.lower))
    result, each, bound = np.zeros((len(places), count, n)), np.arange(len(places)), rows < n
    result[each[bound], nodes[bound], rows[bound]] = 1
    result[each[~bound], nodes[~bound]] = sweep.C[nodes[~bound], sweep.ny + rows[~bound] - n]
    return result


def _worst(sweep: "Sweep", places: Any, sides: Array, excess: Array, spread: Array) -> Any:
    """Which of the violated limits to impose next, as indices into them. In a large model each costs a pass.

    Holding a variable at one node brings along its neighbours in time, and what it is correlated with. So the worst is
    taken, the others' excess is reduced by what the filtered covariance predicts, and so on.
    """
    if len(places) * sweep.n**2 < 20_000:
        return np.arange(len(places))
    nodes, rows = np.divmod(places, len(sweep.problem.lower))
    excess = excess.copy()
    chosen: list[int] = []
    while excess.max() > 0 and len(chosen) < MOST_ADDED:
        j = int(np.argmax(excess / spread))
        chosen.append(j)
        if rows[j] < sweep.n:
            cov, near = sweep.cov[nodes[j], rows[j]], np.flatnonzero((rows < sweep.n) & (abs(nodes - nodes[j]) <= 1))
            excess[near] -= excess[j] * sides[j] * sides[near] * cov[rows[near]] / (cov[rows[j]] + 1e-300)
        excess[rows == rows[j]] = -np.inf
    return np.array(chosen)


def _gram(pushes: Array, moves: Array, places: Any, sides: Array, width: int, n: int) -> Array:
    if width > n:
        return pushes @ moves.T
    return moves[:, places] * sides


def _dual(H: Array, violation: Array, tolerance: Array, guess: Any) -> Array | None:
    """μ ≥ 0 that minimises ½ μᵀ H μ − μᵀ violation, starting from the entries in `guess`. None if it is unbounded."""
    movable = H.diagonal() > tolerance**2
    scale = np.where(movable, 1 / np.sqrt(np.where(movable, H.diagonal(), 1)), 0)
    M, b = scale[:, None] * (H + H.T) / 2 * scale, scale * violation
    np.fill_diagonal(M, 1 + REGULARISATION)
    forces = _pivot(M, b, guess & movable, scale * tolerance)
    if forces is None:
        forces = _least_squares(M, b)
    forces = scale * forces
    # What cannot move may be off by the integration error; beyond that the limits contradict each other.
    allowed = 1e5 * tolerance + 1e-5 * np.abs(violation)
    return forces if (violation - H @ forces <= allowed).all() else None


def _pivot(M: Array, b: Array, holding: Any, tolerance: Array) -> Array | None:
    """Swap all wrong entries at once. From a good guess this ends in a step or two, but it can cycle."""
    for _ in range(12):
        forces, held = np.zeros(len(b)), np.flatnonzero(holding)
        if held.size:
            _, forces[held], failed = dposv(M[np.ix_(held, held)], b[held])
            if failed:
                return None
        wrong = np.where(holding, forces < 0, b - M @ forces > tolerance)
        if not wrong.any():
            return forces
        holding = holding ^ wrong
    return None


def _least_squares(M: Array, b: Array) -> Array:
    """The same problem as non-negative least squares, which always ends. NaN if M is far from definite."""
    for added in (0, 1e-9, 1e-7):
        upper, failed = dpotrf(M + added * np.eye(len(b)))
        if not failed:
            try:
                return nnls(upper, dtrtrs(upper, b, trans=1)[0], maxiter=30 * len(b))[0]
            except RuntimeError:  # its iteration limit: more regularisation may help
                continue
    return np.full(len(b), np.nan)
