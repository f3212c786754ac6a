"""Impose the bounds and constraints on the solution of a sweep. _engine/limits.c is the twin of this file.

The sweep's factors give the response to each limit's force, so a change of active set needs no new factorisation.
Only *candidates* are looked at: the limits that were active last time, and those found violated since.
"""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.quadratic import find_forces
from mhe._window.objective import limited, times
from mhe._window.window import Window
from mhe.solvers import sweep

# A limit's correlated neighbours are often met along with it, so a pass takes on only violations near the worst.
SHARE_OF_WORST = 0.1
# Each pass cuts the worst violation or doubles the candidates, so a few dozen reach rounding.
MOST_PASSES = 100
# The work grows as the cube of the candidates, and takes a minute at this many.
MOST_CANDIDATES = 8192
# Responses are found for this many candidates at a time, which bounds the memory.
BLOCK = 64


def violated(window: Window) -> bool:
    """Whether `trial` passes a limit."""
    values = limited(window, window.sweep.trial)
    excess = np.maximum(window.lower - values, values - window.upper)
    excess[:, : len(window.problem.slack)] -= window.problem.slack
    return bool(excess.max() > 0)


def impose(window: Window) -> Array | None:
    """Move `trial` and its costate to the constrained solution, and return the reactions. None if there is none."""
    s, count = window.sweep, window.count
    free, free_values = s.trial.copy(), limited(window, s.trial)
    tolerance = _reach(window, np.tile(window.problem.slack, (count, 1))) + 1e-300
    spread = _reach(window, np.sqrt(np.abs(np.diagonal(s.cov, 0, 1, 2)))) + tolerance
    # Axis 0 is the side: the lower limits, which push up, and then the upper ones.
    signs, edges = np.array([1.0, -1.0]), np.array([window.lower, window.upper])
    known = np.zeros(edges.shape, dtype=bool)
    read = window.problem.equalities
    known[:, :, read] = window.problem.softness[read] > 0  # the sweep has taken a soft equality in full
    new = (signs[:, None, None] * window.reaction > 0) & np.isfinite(edges) & ~known
    places, H, forces = np.zeros((3, 0), dtype=int), np.zeros((0, 0)), np.zeros(0)
    reaction, costates = np.zeros_like(free_values), np.zeros_like(free)
    for _ in range(MOST_PASSES):
        badness = (signs[:, None, None] * (edges - limited(window, s.trial)) - tolerance) / spread
        badness[known | new] = 0
        if new.any():  # the last active set settles most of the past
            badness[:, :-1] = 0
        new |= _peaks(badness)
        if not new.any():
            s.trial_costate[:] += costates
            return reaction
        places = np.hstack([places, np.nonzero(new)])
        if places.shape[1] > MOST_CANDIDATES:
            break
        sides, nodes, rows = places
        H = _extended(window, H, signs[sides], nodes, rows)
        shortfall = signs[sides] * (edges[sides, nodes, rows] - free_values[nodes, rows])
        guess = np.append(forces > 0, new[new])
        if (found := find_forces(H, shortfall, tolerance[nodes, rows], guess)) is None:
            break
        forces, reaction[:] = found, 0
        np.add.at(reaction, (nodes, rows), signs[sides] * forces)
        moves, costates = sweep.respond(window, _pushes(window, reaction))
        s.trial[:] = free + moves
        known, new = known | new, np.zeros_like(new)
    return None


def directions(window: Window, nodes: Any, rows: Any) -> Array:
    """The gradients of m limited quantities with respect to the whole path, (count, m, n)."""
    system = window.problem.system
    result, each, bound = np.zeros((window.count, len(nodes), system.n)), np.arange(len(nodes)), rows < system.n
    result[nodes[bound], each[bound], rows[bound]] = 1
    result[nodes[~bound], each[~bound]] = window.sweep.C[nodes[~bound], system.ny + rows[~bound] - system.n]
    return result


def _pushes(window: Window, reaction: Array) -> Array:
    """The forces on ξ (count, n) of the reactions on [ξ; g]."""
    n, ny = window.problem.system.n, window.problem.system.ny
    return reaction[:, :n] + times(window.sweep.C[:, ny:].mT, reaction[:, n:])


def _reach(window: Window, sizes: Array) -> Array:
    """How far [ξ; g] can move when ξ moves by `sizes`."""
    return np.hstack([sizes, times(np.abs(window.sweep.C[:, window.problem.system.ny :]), sizes)])


def _peaks(badness: Array) -> Any:
    """The violations (side, node, row) that are near the worst, and no milder than their neighbours in time."""
    chosen = (badness > 0) & (badness >= SHARE_OF_WORST * badness.max())
    chosen[:, 1:] &= badness[:, 1:] >= badness[:, :-1]
    chosen[:, :-1] &= badness[:, :-1] > badness[:, 1:]
    return chosen


def _extended(window: Window, H: Array, signs: Array, nodes: Any, rows: Any) -> Array:
    """The covariance of the candidates, given H for the first of them; a soft one has its softness added."""
    grown, ny = np.zeros((len(nodes),) * 2), window.problem.system.ny
    grown[: len(H), : len(H)] = H
    for first in range(len(H), len(nodes), BLOCK):
        block = slice(first, first + BLOCK)
        moves = sweep.respond(window, directions(window, nodes[block], rows[block]))[0]
        moved = np.concatenate([moves, moves @ window.sweep.C[:, ny:].mT], axis=2)
        grown[block] = signs[block, None] * moved[nodes, :, rows].T * signs
    added = np.arange(len(H), len(nodes))
    grown[added, added] += window.problem.softness[rows[added]]
    return np.tril(grown) + np.tril(grown, -1).T
