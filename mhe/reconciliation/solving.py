"""Find the reconciled values: by projection where that is enough, and by IPOPT where it is not."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from mhe._base.checks import Array
from mhe._base.errors import EstimationError, InputError
from mhe._base.losses import Losses
from mhe.reconciliation.balances import symbols
from mhe.reconciliation.elimination import Matrix, row_norms, scaled
from mhe.reconciliation.problem import Problem, listed
from mhe.reconciliation.projection import Projection
from mhe.reconciliation.structure import Indices, Structure, analyse


@dataclass(frozen=True, eq=False)
class Fit:
    """`x` satisfies the balances, with arbitrary values where it is unobservable.

    `projection` is that of the balances linearised at x, and `residual` is theirs at the readings.
    """

    x: Array
    projection: Projection
    residual: Array


def solve(problem: Problem, start: Array | None = None) -> Fit:
    """Least squares, subject to the balances and the bounds."""
    start = _start(problem) if start is None or problem.balances.linear else start
    fit = _project(problem, start) if problem.balances.linear else _off_zero(problem, _iterate(problem, start))
    if fit is None or (fit.x < problem.lower).any() or (fit.x > problem.upper).any():
        return optimise(problem, fit.x if fit and problem.balances.linear else start, fit, None)
    return fit


def linearise(problem: Problem, x: Array, sizes: Array | None = None, like: Fit | None = None) -> Fit:
    """The balances at x. If they are linear, the factorisation is taken from `like`."""
    g, jacobian = problem.balances.evaluate(x, sizes)
    reuse = like if problem.balances.linear else None
    projection = reuse.projection if reuse else Projection(analyse(jacobian, problem.measured), problem.root)
    return Fit(x, projection, g + jacobian @ np.where(problem.measured, problem.readings - x, 0))


def _start(problem: Problem) -> Array:
    """The readings, and the guess for the rest; failing that, a point where the balances can be evaluated."""
    balances, guess = problem.balances, problem.guess
    if balances.linear:
        return np.nan_to_num(problem.readings)
    start = np.where(problem.measured, problem.readings, guess)
    if np.isnan(start).any():
        absent = listed(balances.names[j] for j in np.flatnonzero(np.isnan(start)))
        raise InputError(f"guess: nonlinear balances need a starting value for each unmeasured variable: {absent}")
    margin = np.minimum(0.01 * np.nan_to_num(problem.sd), (problem.upper - problem.lower) / 2)
    inside = np.clip(start, problem.lower + margin, problem.upper - margin)
    for point in (inside, np.where(np.isnan(guess), inside, guess)):
        undefined = _undefined(*balances.evaluate(point))
        if not undefined.size:
            return point
    culprits = listed(balances.labels[i] for i in undefined)
    raise InputError(f"guess: {culprits} or a derivative is NaN or infinite, at the readings and at the guess")


def _undefined(g: Array, jacobian: Matrix) -> Indices:
    return np.flatnonzero(~np.isfinite(np.abs(g) + abs(jacobian).sum(axis=1)))


def _project(problem: Problem, start: Array) -> Fit:
    fit = linearise(problem, start)
    offset = problem.balances.evaluate(np.zeros(len(start)))[0]
    _refuse_conflict(problem, fit.projection.structure.conflict(offset, np.abs(offset)))
    return Fit(start + fit.projection.step(fit.residual), fit.projection, fit.residual)


def _refuse_conflict(problem: Problem, rows: Indices) -> None:
    if rows.size:
        labels = listed(problem.balances.labels[i] for i in rows)
        raise InputError(f"constraints: the balances contradict each other; no values satisfy all of {labels}")


def _iterate(problem: Problem, x: Array) -> Fit | None:
    """Successive linearisation, which is quick near a solution. None if it does not settle on one."""
    sizes, previous = np.nan_to_num(problem.sd), np.inf
    for _ in range(40):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                fit = linearise(problem, x, sizes)
                step = np.where(problem.measured, problem.readings - x, 0) + fit.projection.step(fit.residual)
                sizes = fit.projection.structure.sizes(problem.sd)
                length = float(np.max(np.abs(step) / (sizes + 1e-4 * np.abs(x))))
        except (EstimationError, FloatingPointError):  # a wild iterate: IPOPT starts afresh, and reports for itself
            return None
        if length < 1e-10 or previous <= length < 1e-6:
            return None if _unmet(problem, x + step, sizes).size else Fit(x + step, fit.projection, fit.residual)
        for _ in range(30):
            if not _undefined(*problem.balances.evaluate(x + step)).size:
                break
            step /= 2
        else:
            return None
        x, previous = x + step, length
    return None


def _off_zero(problem: Problem, fit: Fit | None) -> Fit | None:
    """A product of unknowns that were both guessed as zero has no slope, and stays there. Try again beside it."""
    if fit is None or not (stuck := (fit.x == 0) & ~fit.projection.structure.observable).any():
        return fit
    x = np.where(stuck, fit.projection.structure.sizes(problem.sd), fit.x)
    other = None if _undefined(*problem.balances.evaluate(x)).size else _iterate(problem, x)
    return other if other and np.sum(problem.errors(other.x) ** 2 - problem.errors(fit.x) ** 2) < -1e-9 else fit


def _unmet(problem: Problem, x: Array, sizes: Array) -> Indices:
    g, jacobian = problem.balances.evaluate(x)
    return np.flatnonzero(~(np.abs(g) <= abs(jacobian) @ (1e-6 * sizes + 1e-11 * np.abs(x))))


def optimise(problem: Problem, start: Array, near: Fit | None, losses: Losses | None) -> Fit:
    """IPOPT is given independent balances only. Which they are can depend on the point, so all are checked after."""
    balances, x = problem.balances, start
    structure = near.projection.structure if near else analyse(balances.evaluate(start)[1], problem.measured)
    for _ in range(3):
        sizes = structure.sizes(problem.sd)
        x, status = _run(problem, x, structure, sizes, losses)
        unmet = _unmet(problem, x, sizes)
        if status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found") and not unmet.size:
            return linearise(problem, x, sizes, near)
        g, jacobian = balances.evaluate(x)
        if _undefined(g, jacobian).size:
            break
        structure = structure if balances.linear else analyse(jacobian, problem.measured)
    else:
        if unmet.size and not balances.linear and not np.isin(unmet, structure.rows).any():
            _refuse_conflict(problem, structure.conflict(g, np.abs(g)))
        if unmet.size and losses is None:  # a robust solve follows one that did satisfy them
            held = np.flatnonzero(at_bound(problem, x, sizes))
            within = f" within the bounds of {listed(balances.names[j] for j in held)}" if held.size else ""
            cause = "they contradict each other" + ("" if balances.linear else ", or the guess is too far off")
            labels = listed(balances.labels[i] for i in unmet)
            raise InputError(f"constraints: found no values that satisfy {labels} and the rest{within}; {cause}")
    raise EstimationError(f"the reconciliation did not converge (IPOPT: {status}); try another guess, or bounds")


def at_bound(problem: Problem, x: Array, sizes: Array) -> Matrix:
    return np.minimum(x - problem.lower, problem.upper - x) <= 1e-5 * sizes


def _run(
    problem: Problem, start: Array, structure: Structure, sizes: Array, losses: Losses | None
) -> tuple[Array, str]:
    """One solve for v, where x = start + sizes · v, so that IPOPT sees the same numbers in any units."""
    whitener = sparse.csc_matrix(scaled(problem.whitener, columns=sizes))
    norms = row_norms(scaled(structure.matrix, columns=sizes))[structure.rows]
    offset = problem.errors(start)
    program = _program(problem, structure.rows, whitener, losses)
    lower, upper = (problem.lower - start) / sizes, (problem.upper - start) / sizes
    parameters = np.concatenate([start, sizes, offset, 1 / norms, whitener.data])
    v = program(x0=0, p=parameters, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().ravel()
    x = np.where(v - lower < 1e-8, problem.lower, np.where(upper - v < 1e-8, problem.upper, start + sizes * v))
    return x, program.stats()["return_status"]


def _program(problem: Problem, rows: Indices, whitener: sparse.csc_matrix, losses: Losses | None) -> ca.Function:
    balances = problem.balances
    key = rows.tobytes(), whitener.indptr.tobytes(), whitener.indices.tobytes(), losses
    if key not in balances.programs:
        kind, n = symbols(balances.function), len(balances.names)
        v, start, sizes, offset = (kind.sym(name, n) for name in ("v", "start", "sizes", "offset"))
        weights, entries = kind.sym("weights", len(rows)), kind.sym("entries", whitener.nnz)
        pattern = ca.Sparsity(n, n, whitener.indptr.tolist(), whitener.indices.tolist())
        errors = offset + ca.mtimes(kind(pattern, entries), v)
        nlp = {
            "x": v,
            "p": ca.vertcat(start, sizes, offset, weights, entries),
            "f": ca.sumsqr(errors) / 2 if losses is None else losses.function(errors)[0],
            "g": ca.densify(weights * balances.function(start + sizes * v)[rows.tolist(), 0]),
        }
        # Relaxed bounds would take logarithms and roots outside their domain.
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-11, "acceptable_tol": 1e-7, "max_iter": 500}
        ipopt |= {"bound_relax_factor": 1e-12 if balances.linear else 0, "mu_strategy": "adaptive"}
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        if len(balances.programs) >= 32:
            balances.programs.clear()
        balances.programs[key] = ca.nlpsol("reconcile", "ipopt", nlp, options)
    return balances.programs[key]
