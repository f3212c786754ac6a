"""`reconcile`: from the caller's arguments to a problem, and its solution."""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.errors import InputError
from mhe.reconciliation.balances import from_function, from_matrix
from mhe.reconciliation.flowsheet import Flowsheet
from mhe.reconciliation.problem import Problem, checked_losses, correlated, deviations, limits, per_variable
from mhe.reconciliation.result import Reconciliation
from mhe.reconciliation.units import flag


def reconcile(
    constraints: Any,
    measured: Any,
    sd: Any = None,
    *,
    cov: Any = None,
    guess: Any = None,
    rhs: Any = None,
    names: Any = None,
    bounds: Any = None,
    loss: Any = None,
    level: float = 0.05,
    leaks: bool = False,
) -> Reconciliation:
    """Adjust readings y as little as their errors allow: minimise (x − y)ᵀ V⁻¹ (x − y) subject to the balances.

    constraints  a dense or sparse matrix A (m, n), for A x = rhs; a CasADi function g, for g(x) = rhs; or a Flowsheet
    measured     n readings, or a dict by name; NaN, None or absent is unmeasured
    sd           their standard deviations: one for all, n of them or a dict
    cov          or their covariance V: a dense or sparse matrix, variances or `mhe.sd(...)`
    guess        where nonlinear balances start from, for the unmeasured variables
    rhs          m constants, zero by default
    names        of the variables; by default x_0, x_1, ...
    bounds       {name or index: (lower, upper)}, or one pair for all; None is no limit
    loss         a robust loss such as `mhe.Huber()`, for all or in a dict by name
    level        the chance that a test raises an alarm when nothing is wrong
    leaks        whether the search for gross errors considers leaks as well as biased meters

    Dependent balances are allowed. Nonlinear ones are solved by successive linearisation. IPOPT takes over where that
    does not settle, where a bound is crossed, and under a robust loss. A solve that does not converge raises
    `EstimationError`.
    """
    options = {"cov": cov, "guess": guess, "rhs": rhs, "names": names, "bounds": bounds, "loss": loss}
    return Reconciliation(pose(constraints, measured, sd, level=level, leaks=leaks, **options))


def pose(
    constraints: Any,
    measured: Any,
    sd: Any = None,
    *,
    level: float,
    leaks: bool,
    cov: Any = None,
    guess: Any = None,
    rhs: Any = None,
    names: Any = None,
    bounds: Any = None,
    loss: Any = None,
) -> Problem:
    """The arguments of `reconcile`, checked."""
    sheet = constraints if isinstance(constraints, Flowsheet) else None
    if sd is not None and cov is not None:
        raise InputError("sd, cov: give one of them, not both")
    if sd is None and cov is None and sheet is None:
        raise InputError("sd: give the readings' standard deviations as sd=, or their covariance as cov=")
    if sheet is None:
        balances = (from_function if isinstance(constraints, ca.Function) else from_matrix)(constraints, rhs, names)
    elif rhs is None and names is None:
        balances = sheet._balances
    else:
        raise InputError("rhs, names: a flowsheet has its own; give a fixed stream a `value` there")
    if checks.scalar("level", level, above=0) > 0.5:
        raise InputError(f"level: expected the chance of a false alarm, at most 0.5 (say 0.05), got {level:g}")
    if measured is None:
        raise InputError("measured: expected a reading or NaN for each variable, got none")
    names = balances.names
    readings = per_variable("measured", measured, names, sheet._assumed if sheet else None)
    present = ~np.isnan(readings)
    if cov is None:
        spread = deviations(sd, names, present, sheet._deviations(readings) if sheet else None)
        correlation = sheet._correlation if sheet else None
    else:
        spread, correlation = correlated(cov, names, present)
    free = np.full(len(names), np.inf)
    lower, upper = limits(bounds, names, sheet._lower if sheet else -free, sheet._upper if sheet else free)
    start = per_variable("guess", guess, names, sheet._start(readings) if sheet else None)
    options = checked_losses(loss, names), float(level), flag("leaks", leaks)
    return Problem(balances, readings, spread, correlation, start, lower, upper, *options)
