"""`tune`: check the arguments, search, and put the answer in the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import EstimationError, InputError, warn
from mhe._base.noise import Unknown
from mhe.diagnostics import consistency, whiteness
from mhe.full_information import FIE
from mhe.models.model import Model
from mhe.models.simulation import whole_periods
from mhe.models.system import System
from mhe.tuning import search
from mhe.tuning.likelihood import OPENING, Evaluation, FilterFailure, Likelihood
from mhe.tuning.quantities import Quantities
from mhe.tuning.result import Fitted, Tuning

MOST_SCREENINGS = 6
CLEARLY_BETTER = 3.0  # in log-likelihood


def tune(
    model: Model,
    y: Any,
    u: Any = None,
    t: Any = None,
    *,
    dt: float | None = None,
    x0: Any,
    P0: Any,
    Q: Any,
    R: Any,
    estimate: Mapping[str, Unknown] | None = None,
    fit: Sequence[str] = ("Q", "R", "p"),
    hold: Sequence[str] = (),
    skip: int = 0,
    outliers: float | None = None,
    bounds: Bounds | None = None,
    discretization: Any = "collocation",
    max_iterations: int = 200,
    progress: Callable[[int, float], None] | None = None,
) -> Tuning:
    """Fit noise levels and constants to a log, by the likelihood of the extended Kalman filter's innovations.

    `y`, `u` and `t` are as for `run`. The arguments from `dt` to `estimate` are an estimator's, and start the search.
    What is in `fit` and not in `hold` is fitted, by group or by name:

        "Q"    STATE.noise and UNKNOWN.drift, wherever they are not 0      "Q.scale"  one factor on all STATE.noise
        "R"    OUTPUT.sd                                                   "x0"       STATE.x0
        "p"    each unknown without drift, within its bounds; its `sd` gives a scale and is no prior

    A constant in `hold` is fixed during the fit. One that is in neither list is left for the filter to estimate.
    The first `skip` rows are filtered but not counted. With `outliers`, readings that many robust standard deviations
    from their prediction are left out. `progress(iteration, log_likelihood)` is called after each pass over the log.
    """
    tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
    system = System(model, **tuning, bounds=bounds, guard=True)
    quantities = Quantities(system, fit, hold)
    y, u, t = _checked_log(system, y, u, t)
    skip, most = checks.whole("skip", skip), checks.whole("max_iterations", max_iterations)
    limit = 0.0 if outliers is None else checks.scalar("outliers", outliers, minimum=3)
    if (readings := np.isfinite(y[skip:]).sum()) <= len(quantities.each):
        raise InputError(f"y: expected more readings than the {len(quantities.each)} quantities to fit, got {readings}")
    likelihood = Likelihood(quantities, y.copy(), u, t, skip, np.zeros(system.nx))
    report = progress or (lambda *_: None)
    try:
        start = search.maximise(likelihood, quantities.start, 0, lambda *_: None).best
        optimum = search.maximise(likelihood, quantities.start, most, report)
        if (start.cornered or optimum.best.cornered) and not any(q.group == "x0" for q in quantities.each):
            # From a poor prior the EKF can settle on a wrong state for good, and the fit would call that noise.
            with suppress(FilterFailure):
                shift = _first_state(model, {**tuning, "bounds": bounds}, y, u, t) - system.mean[: system.nx]
                guided = Likelihood(quantities, y.copy(), u, t, skip, shift)
                rival = search.maximise(guided, quantities.start, most, report)
                if rival.best.cost < optimum.best.cost - CLEARLY_BETTER:
                    likelihood, optimum = guided, rival
        for _ in range(MOST_SCREENINGS if limit else 0):
            if not (spikes := _spikes(optimum.best, y, limit)).any():
                break
            likelihood.y[spikes] = np.nan
            again = search.maximise(likelihood, optimum.best.theta, most, report)
            optimum = replace(again, iterations=optimum.iterations + again.iterations)
    except FilterFailure as failure:
        raise EstimationError(f"tune: the filter cannot cross the log from the values given: {failure}") from failure
    best = optimum.best
    if not optimum.converged:
        warn(
            f"tune stopped after {optimum.iterations} iterations, an estimated {optimum.gain:.2g} short of the highest "
            "log-likelihood. Start again from the result, fit fewer quantities, or smooth the model's switches."
        )
    if best.inaccurate:
        warn("the discretisation is not accurate somewhere in the log. Smooth the model's switches.")
    for quantity, factor, least in zip(quantities.each, best.theta, quantities.lower, strict=True):
        if quantity.group == "R" and factor < 10 * least:
            warn(
                f"{quantity.name} fell to zero, because the model reproduces some readings exactly. Mark those of a "
                "saturated or stuck sensor as missing, or hold it."
            )
    fitted, correlation = _in_user_terms(quantities, optimum)
    names = model.outputs
    return Tuning(
        arguments=_arguments(model, estimate or {}, quantities, best.theta, fitted),
        fitted=fitted,
        correlation=correlation,
        log_likelihood=-best.cost,
        start_log_likelihood=-start.cost,
        converged=optimum.converged,
        iterations=optimum.iterations,
        innovation=best.innovation,
        innovation_variance=best.variance,
        outliers=np.isfinite(y) & np.isnan(likelihood.y),
        consistency=consistency(best.innovation, best.variance, names=names, skip=skip),
        start_consistency=consistency(start.innovation, start.variance, names=names, skip=skip),
        whiteness=whiteness(best.innovation, best.variance, names=names, skip=skip),
    )


def _checked_log(system: System, y: Any, u: Any, t: Any) -> tuple[Array, Array, Array]:
    model = system.model
    y, u = checks.log(y, u, model.outputs, model.inputs)
    t = system.dt * np.arange(len(y)) if t is None else checks.times("t", t, len(y))
    for span in np.unique(np.diff(t)).tolist() if model.discrete else ():
        whole_periods("t", span, system.dt)
    return y, u, t


def _first_state(model: Model, tuning: dict[str, Any], y: Array, u: Array, t: Array) -> Array:
    """Where the opening rows put the first state, by the full-information estimate within the bounds."""
    estimator = FIE(model, **tuning, on_failure="raise")
    try:
        estimator.run(y[:OPENING], u[:OPENING], t[:OPENING])
    except EstimationError as error:
        raise FilterFailure(str(error)) from error
    return estimator.window().x[0]


def _spikes(at: Evaluation, y: Array, limit: float) -> Any:
    """Readings that lie far out. The one after a spike does too, only because the filter has followed the spike."""
    spikes = np.zeros(y.shape, dtype=bool)
    for i, errors in enumerate(np.abs(at.innovation).T):
        rows = np.flatnonzero(np.isfinite(errors))
        levels = np.unique(y[rows, i])
        if levels.size > 1:
            sizes = errors[rows] / np.sqrt(at.variance[rows, i])
            # The upper quartile of |N(0, 1)| is 1.15. A coarse sensor's move to its next level is no outlier.
            far = (sizes > limit * np.quantile(sizes, 0.75) / 1.15) & (errors[rows] > 3 * np.diff(levels).min())
            spikes[rows, i] = far & (sizes > np.append(0, sizes[:-1]))
    return spikes


def _in_user_terms(quantities: Quantities, optimum: search.Optimum) -> tuple[dict[str, Fitted], Array]:
    theta = optimum.best.theta
    zero = quantities.noise & ((theta * np.sqrt(np.diag(optimum.best.information)) < 0.05) | (theta < 1e-15))
    margin = 1e-9 * optimum.sizes
    pinned = zero | (theta <= quantities.lower + margin) | (theta >= quantities.upper - margin)
    cov = search.covariance(optimum, pinned)
    errors, fitted = np.sqrt(np.diag(cov)), {}
    for i, quantity in enumerate(quantities.each):
        start, value, error = quantities.start[i], theta[i], errors[i]
        note = (
            "not identifiable" if np.isinf(error) else "as good as zero" if zero[i] else "at a bound" * int(pinned[i])
        )
        if quantity.noise:
            # Near zero the usual σ(√v) = σ(v) / 2√v grows without limit, though √v can be no more than √σ(v).
            error = np.inf if np.isinf(error) else quantity.unit * min(error / (2 * np.sqrt(value)), np.sqrt(error))
            start, value = quantity.unit, quantity.unit * np.sqrt(value)
        fitted[quantity.name] = Fitted(float(start), float(value), float(error), note)
    with np.errstate(invalid="ignore"):
        known = np.where(np.isinf(errors), np.nan, errors)
        return fitted, cov / np.outer(known, known)


def _arguments(
    model: Model, estimate: Mapping[str, Unknown], quantities: Quantities, theta: Array, fitted: dict[str, Fitted]
) -> dict[str, Any]:
    """An estimator's arguments. A fitted constant stays an unknown, with its standard error for a prior."""
    system, nx = quantities.system, quantities.system.nx
    settings = quantities.settings(theta[None])
    mean, Q, unknowns = settings.mean[0], settings.Q[0], {}
    for i, (key, unknown) in enumerate(estimate.items(), nx):
        result = fitted.get(system.names[i])
        spread = result.error if result and np.isfinite(result.error) else unknown.sd
        unknowns[key] = replace(unknown, value=float(mean[i]), sd=spread, drift=float(np.sqrt(Q[i, i])))
    values = {name: float(mean[i]) for i, name in enumerate(system.unknowns, nx) if name in model.parameters}
    return {
        "model": model.replace(p0=values) if values else model,
        "dt": system.dt,
        "x0": mean[:nx],
        "P0": system.P0[:nx, :nx],
        "Q": Q[:nx, :nx],
        "R": settings.R[0],
        "estimate": unknowns,
    }
