"""Reconciliation under a robust loss."""

from dataclasses import replace

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import EstimationError
from mhe._base.losses import L1, Fair, Huber, Losses, Squared
from mhe.reconciliation import search
from mhe.reconciliation.problem import Problem
from mhe.reconciliation.solving import Fit, linearise, optimise, solve


def minimise(problem: Problem, losses: Losses) -> Fit:
    """The least total loss of the whitened adjustments, subject to the balances and the bounds."""
    plain = solve(problem)
    if all(isinstance(one, Squared | Huber | Fair | L1) for one in losses.each):
        return _descend(problem, losses, plain, plain.x)
    # A redescending loss has local minima. Try those near Huber's answer and near the one without the suspects.
    names = problem.balances.names
    huber = Losses({name: Huber() for name, used in zip(names, losses.robust, strict=True) if used}, names)
    starts = [_reweigh(problem, huber, plain.x, 40, 0.05)[0]]
    biases = replace(problem, leaks=False)
    if found := search.find(biases, plain, search.possible_faults(biases, plain, leaks=False)):
        starts.append(solve(search.without(problem, plain, search.one_of_each(found))).x)
    fits = [_descend(problem, losses, plain, start) for start in starts]
    costs = np.array([losses.evaluate(problem.errors(fit.x)[None])[0] for fit in fits])
    return fits[int(np.argmax(costs <= costs.min() + 1e-6))]  # rounding must not break a tie


def weights(problem: Problem, losses: Losses, x: Array) -> Array:
    """Those under which least squares has the loss's gradient at x, kept just above zero."""
    return np.fmax(losses.evaluate(problem.errors(x)[None])[1][0], 1e-12)


def _descend(problem: Problem, losses: Losses, plain: Fit, x: Array) -> Fit:
    """Reweighting is sure but slow. Newton steps are quick, but lost where the loss has no curvature."""
    x = _reweigh(problem, losses, x, 40, 0.05)[0]
    try:
        return optimise(problem, x, plain, losses)
    except EstimationError:
        x, settled = _reweigh(problem, losses, x, 1000, 1e-6)
        if not settled:
            raise
        return linearise(problem, x, plain.projection.structure.sizes(problem.sd), plain)


def _reweigh(problem: Problem, losses: Losses, x: Array, steps: int, tolerance: float) -> tuple[Array, bool]:
    """Reweighted least squares: the last values, and whether the weights had settled to a relative `tolerance`."""
    used = weights(problem, losses, x)
    for _ in range(steps):
        x = solve(replace(problem, weights=used), x).x
        before, used = used, weights(problem, losses, x)
        if np.abs(np.log(used / before)).max() < tolerance:
            return x, True
    return x, False
