"""`tune`: check the arguments, search, and put the answer in the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import EstimationError, InputError, warn
from mhe._base.noise import Diffusion, Noise, Unknown
from mhe._base.readings import Record
from mhe._calls import offers
from mhe.diagnostics import consistency, whiteness
from mhe.filters.kalman import EKF
from mhe.full_information import FIE
from mhe.models.model import Model
from mhe.models.system import System
from mhe.models.unknowns import suffix_of
from mhe.tuning import experiments as logs_of
from mhe.tuning import search
from mhe.tuning.likelihood import OPENING, Evaluation, FilterFailure, Likelihood
from mhe.tuning.quantities import Quantities
from mhe.tuning.result import Fitted, Tuning

MOST_SCREENINGS = 6
CLEARLY_BETTER = 3.0  # in log-likelihood
MOST_PROFILES, PROFILE_PASSES = 10, 4


def tune(
    model: Model,
    y: Any = None,
    u: Any = None,
    t: Any = None,
    *,
    experiments: Sequence[Mapping[str, Any]] | None = None,
    variances: Any = None,
    dt: float | None = None,
    x0: Any = None,
    P0: Any,
    Q: Any,
    R: Any,
    estimate: Mapping[str, Unknown | Noise] | None = None,
    interpolate: bool | Sequence[str] = False,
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

    `y`, `u` and `t` are as for `run`. The arguments from `dt` to `interpolate` are an estimator's, and start the
    search. Several `experiments`, each a dict with its y, u, t and x0, share the parameters and the noise.
    `variances` is as `R` in `run`. A sensor that has them keeps them, and its `sd` is not fitted.
    What is in `fit` and not in `hold` is fitted, by group or by name:

        "Q"    STATE.noise, UNKNOWN.drift and NAME_noise.sd, unless 0      "Q.scale"  one factor on all STATE.noise
        "R"    OUTPUT.sd                                                   "x0"       STATE.x0, or STATE.x0[k]
        "p"    each unknown without drift, within its bounds; its `sd` gives a scale and is no prior

    A constant in `hold` is fixed during the fit. One that is in neither list is left for the filter to estimate.
    The first `skip` rows of a log are filtered but not counted. With `outliers`, readings that many robust standard
    deviations from their prediction are left out. `progress(iteration, log_likelihood)` is called after each pass.

    `outliers` is at least 3. `bounds` and `discretization` are as for `MHE`, and are not part of the result's
    `arguments`. `max_iterations` counts passes over the log, and a search that stops short warns.

    One filter for each fitted quantity crosses the log, and their differences give the gradient and the Fisher
    information. The search is damped Fisher scoring with secant corrections, and the standard errors come from the
    inverse information. If a poor prior drives the filter onto a bound in the first 30 rows, the fit is repeated from
    the first state that `FIE` finds there, and the likelier result is kept.
    """
    tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
    given = logs_of.listed(experiments, y, u, t, variances)
    tuning |= {"x0": given[0].get("x0") if x0 is None else x0, "interpolate": interpolate, "bounds": bounds}
    system = System(model, **tuning, guard=True)
    for needed in offers.stated(system):
        offers.require("tune, which fits an extended Kalman filter,", EKF._offers, needed)
    logs = logs_of.checked(system, given, x0)
    stated = np.isfinite(logs.variances).all(axis=0)
    quantities, y = Quantities(system, fit, hold, logs.x0, np.flatnonzero(stated).tolist()), logs.numbers
    skip, most = checks.whole("skip", skip), checks.whole("max_iterations", max_iterations)
    limit = 0.0 if outliers is None else checks.scalar("outliers", outliers, minimum=3)
    if (readings := np.isfinite(logs.y[logs.ages >= skip]).sum()) <= len(quantities.each):
        raise InputError(f"y: expected more readings than the {len(quantities.each)} quantities to fit, got {readings}")
    likelihood = Likelihood(quantities, logs, skip, 0 * logs.x0)
    report = progress or (lambda *_: None)
    try:
        start = search.maximise(likelihood, quantities.start, 0, lambda *_: None).best
        optimum = search.maximise(likelihood, quantities.start, most, report)
        if (start.cornered or optimum.best.cornered) and not any(q.group == "x0" for q in quantities.each):
            # From a poor prior the EKF can settle on a wrong state for good, and the fit would call that noise.
            with suppress(FilterFailure):
                starts = zip(logs.each, quantities.means, strict=True)
                shift = np.array([_first_state(model, {**tuning, "x0": mean}, log) for log, mean in starts]) - logs.x0
                guided = Likelihood(quantities, logs, skip, shift)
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
    if optimum.stalled:
        warn(
            f"tune stalled after {optimum.iterations} iterations, an estimated {optimum.gain:.2g} short of the highest "
            "log-likelihood, as the filter answers erratically to small changes. Fit a free run (Q=0 and P0=0), hold "
            "the sensors' noise, or smooth the model's switches."
        )
    elif not optimum.converged:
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
    fitted |= _profiled(likelihood, best, fitted)
    # The diagnostics skip the first log's opening rows themselves.
    later = (~likelihood.counted & (np.arange(len(y)) >= skip))[:, None]
    names, (errors, first_errors) = model.outputs, (np.where(later, np.nan, at.innovation) for at in (best, start))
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
        consistency=consistency(errors, best.variance, names=names, skip=skip),
        start_consistency=consistency(first_errors, start.variance, names=names, skip=skip),
        whiteness=whiteness(errors, best.variance, names=names, skip=skip),
        stalled=optimum.stalled,
        shortfall=optimum.gain,
    )


def _first_state(model: Model, tuning: dict[str, Any], log: Record) -> Array:
    """Where the opening rows put the first state, by the full-information estimate within the bounds."""
    estimator = FIE(model, **tuning, on_failure="raise")
    try:
        estimator.run(log.numbers[:OPENING], log.u[:OPENING], None if log.t is None else log.t[:OPENING])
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


def _profiled(likelihood: Likelihood, best: Evaluation, fitted: dict[str, Fitted]) -> dict[str, Fitted]:
    """Wider errors for noise that fell to about zero. The curvature there overstates how firmly its start is ruled out.

    So the rest is fitted again with that noise at its start, which then lies √(2 Δ log L) errors away.
    """
    doubtful = [
        (i, name, each)
        for i, (name, each) in enumerate(fitted.items())
        if likelihood.quantities.noise[i] and each.value < 2 * each.error < each.start - each.value < 20 * each.error
    ]
    wider = {}
    for i, name, each in doubtful[:MOST_PROFILES]:
        theta = np.where(np.arange(len(fitted)) == i, 1.0, best.theta)
        with suppress(FilterFailure):  # a start with which the filter fails is ruled out
            loss = search.maximise(likelihood, theta, PROFILE_PASSES, lambda *_: None, held=i).best.cost - best.cost
            wider[name] = replace(each, error=max(each.error, (each.start - each.value) / max(2 * loss, 1) ** 0.5))
    return wider


def _arguments(
    model: Model,
    estimate: Mapping[str, Unknown | Noise],
    quantities: Quantities,
    theta: Array,
    fitted: dict[str, Fitted],
) -> dict[str, Any]:
    """An estimator's arguments. A fitted constant stays an unknown, with its standard error for a prior."""
    system, nx = quantities.system, quantities.system.nx
    settings = quantities.settings(theta[None])
    mean, Q, unknowns = settings.mean[0, 0], settings.Q[0], dict[str, Unknown | Noise]()
    for key, unknown in estimate.items():
        i = system.names.index(key + suffix_of(unknown))
        if isinstance(unknown, Noise):
            unknowns[key] = replace(unknown, sd=float(np.sqrt(Q[i, i])))
            continue
        result = fitted.get(system.names[i])
        spread = result.error if result and np.isfinite(result.error) else unknown.sd
        unknowns[key] = replace(unknown, value=float(mean[i]), sd=spread, drift=float(np.sqrt(Q[i, i])))
    values = {name: float(mean[i]) for i, name in enumerate(system.unknowns, nx) if name in model.parameters}
    return {
        "model": model.replace(p0=values) if values else model,
        "dt": system.dt,
        "x0": mean[:nx],
        "P0": system.P0[:nx, :nx],
        "Q": Diffusion(Q[:nx, :nx]) if system.diffuses else Q[:nx, :nx],
        "R": settings.R[0],
        "estimate": unknowns,
        **({"interpolate": system.drive.interpolated} if system.drive.interpolated else {}),
    }
