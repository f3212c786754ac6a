"""Serial elimination on a problem: which faults to consider, and how nonlinear balances are relinearised."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mhe._base.errors import EstimationError, InputError, warn
from mhe.reconciliation.detection import Faults, Found
from mhe.reconciliation.elimination import scaled
from mhe.reconciliation.problem import Problem
from mhe.reconciliation.projection import Projection
from mhe.reconciliation.solving import Fit, linearise, solve
from mhe.reconciliation.structure import analyse, stored


def possible_faults(problem: Problem, fit: Fit, leaks: bool) -> Faults:
    """A bias in each of the n meters and then, if asked, a leak in each balance."""
    projection, structure = fit.projection, fit.projection.structure
    if leaks and structure.null.shape[0]:
        # A balance that repeats earlier ones shares their leaks, and has none of its own.
        leading = np.isin(np.arange(len(fit.residual)), structure.leading_rows).astype(float)
        projection = Projection(analyse(stored(scaled(structure.matrix, leading)), problem.measured), problem.root)
    parts: Any = [projection.reduced.T, projection.combine.T] if leaks else [projection.reduced.T]
    signatures = np.vstack(parts) if structure.small else sparse.vstack(parts, format="csr")
    return Faults(projection, signatures, fit.residual, problem.level)


def without(problem: Problem, fit: Fit, faults: list[int]) -> Problem:
    """The problem less these readings and leaking balances."""
    readings, balances, n = problem.readings.copy(), problem.balances, len(problem.readings)
    readings[[k for k in faults if k < n]] = np.nan
    if leaks := [k - n for k in faults if k >= n]:
        balances = balances.select(np.setdiff1d(fit.projection.structure.leading_rows, leaks))
    return replace(problem, balances=balances, readings=readings, guess=fit.x)


def one_of_each(found: list[Found]) -> list[int]:
    return sorted(fault.chosen for fault in found)


def find(problem: Problem, fit: Fit, faults: Faults) -> list[Found]:
    """The fewest faults that explain the imbalance."""
    found = faults.search()
    if problem.balances.linear or not found:
        return found
    outcomes = [_settle(problem, fit, found)]
    if outcomes[0] is None or len(outcomes[0]) > 1:
        # A huge bias drags the fit so far that it looks like several. At the readings it stays in one variable.
        outcomes.append(_settle(problem, fit, None))
    settled = [outcome for outcome in outcomes if outcome is not None]
    if not settled:
        warn("the suspects rest on one linearisation, since the balances could not be solved without them")
    return min(settled, key=len, default=found)


def _settle(problem: Problem, fit: Fit, found: list[Found] | None) -> list[Found] | None:
    """Linearise at the solution without the suspects and search again, until they repeat. None if a solve fails."""
    sizes = fit.projection.structure.sizes(problem.sd)
    try:
        if found is None:
            x = np.where(problem.measured, problem.readings, fit.x)
            if not np.isfinite(abs(problem.balances.evaluate(x)[1]).sum() + problem.balances.evaluate(x)[0].sum()):
                return None
            found = possible_faults(problem, linearise(problem, x, sizes), problem.leaks).search()
        for _ in range(5):
            before = one_of_each(found)
            x = solve(without(problem, fit, before)).x
            found = possible_faults(problem, linearise(problem, x, sizes), problem.leaks).search()
            if not found or one_of_each(found) == before:
                break
    except (EstimationError, InputError):
        return None
    return found or None
