"""Model error that wanders: slower than noise, but unlike a drift it stays of one size."""

from collections.abc import Mapping
from math import exp, expm1, sqrt
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from mhe._base import checks
from mhe._base.errors import InputError, unknown_name
from mhe._base.noise import Diffusion, covariance, process_noise
from mhe.models.model import Model

Errors = Mapping[str, Mapping[str, float]]


def wandering(
    arguments: Mapping[str, Any],
    *,
    outputs: Errors | None = None,
    inputs: Errors | None = None,
    parameters: Errors | None = None,
) -> dict[str, Any]:
    """An estimator's `arguments`, with an error e added to each named output, input or parameter.

        e(t + dt) = exp(−dt / time) e(t) + w          so that e keeps the standard deviation `sd`

    Each is given as NAME: {"sd": in NAME's unit, "time": in the model's}. It becomes a last state, `NAME_wander`.
    `arguments` has at least `model`, `x0`, `P0` and `Q`, and these four are extended.
    """
    if not isinstance(arguments, Mapping) or not {"model", "x0", "P0", "Q"} <= arguments.keys():
        raise InputError(f"arguments: expected a dict with model, x0, P0 and Q, got {arguments!r:.80}")
    model = arguments["model"]
    if not isinstance(model, Model):
        raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
    dt, given = model.period(arguments.get("dt")), {"outputs": outputs, "inputs": inputs, "parameters": parameters}
    errors = {
        (kind, name): _checked(f"{kind}.{name}.wander", error, dt)
        for kind, group in given.items()
        for name, error in _named(kind, group, model).items()
    }
    if not errors:
        return dict(arguments)
    variances = np.array([sd**2 for sd, _ in errors.values()])
    Q, diffuses = process_noise(model, arguments["Q"])
    Q = block_diag(Q, np.diag([(sd * renewal(dt, time, diffuses)) ** 2 for sd, time in errors.values()]))
    return {
        **arguments,
        "model": _extended(model, {key: time for key, (_, time) in errors.items()}, dt),
        "x0": np.append(checks.vector("x0", arguments["x0"], model.states), np.zeros(len(errors))),
        "P0": block_diag(covariance("P0", arguments["P0"], model.states), np.diag(variances)),
        "Q": Diffusion(Q) if diffuses else Q,
    }


def renewal(dt: float, time: float, diffuses: bool) -> float:
    """The standard deviation of w, or the root of a diffusion's intensity, over the standard deviation of e."""
    return sqrt(2 / time if diffuses else -expm1(-2 * dt / time))


def _checked(where: str, error: Any, dt: float) -> tuple[float, float]:
    """An error's (sd, time)."""
    if not isinstance(error, Mapping) or error.keys() != {"sd", "time"}:
        raise InputError(
            f"{where}: expected sd (how large the error is) and time (how long it lasts), got {error!r:.80}"
        )
    sd, time = (checks.scalar(f"{where}: {key}", error[key], above=0) for key in ("sd", "time"))
    if sd > 1e150:
        raise InputError(f"{where}: expected an sd below 1e150, got {sd:g}")
    if time < dt:
        raise InputError(f"{where}: expected a time of at least dt = {dt:g}, got {time:g}; a faster error is noise")
    return sd, time


def _named(kind: str, group: Any, model: Model) -> Mapping[str, Any]:
    if not isinstance(group, Mapping | None):
        raise InputError(f'{kind}: expected a dict of name: {{"sd": ..., "time": ...}}, got {group!r:.80}')
    for name in group or ():
        if name not in getattr(model, kind):
            raise unknown_name(kind, name, getattr(model, kind))
    return group or {}


def _extended(model: Model, times: Mapping[tuple[str, str], float], dt: float) -> Model:
    symbol = type(model.x).sym
    errors = {key: symbol(f"{key[1]}_wander") for key in times}

    def added(kind: str) -> Any:
        return ca.vertcat(ca.DM(0, 1), *(errors.get((kind, name), 0) for name in getattr(model, kind)))

    # Beyond a parameter's bounds the model may have no value.
    moved = ca.vertsplit(model.p + added("parameters"))
    for i, (name, lower, upper) in enumerate(zip(model.parameters, *model.limits(model.parameters), strict=True)):
        if ("parameters", name) in errors:
            moved[i] = ca.fmax(moved[i], lower) if np.isfinite(lower) else moved[i]
            moved[i] = ca.fmin(moved[i], upper) if np.isfinite(upper) else moved[i]
    point = [model.x, model.z, model.u + added("inputs"), ca.vertcat(ca.DM(0, 1), *moved)]
    point += [] if model.t is None else [model.t]
    rates, alg = model.dynamics(*point)
    fading = [(exp(-dt / time) if model.discrete else -1 / time) * errors[key] for key, time in times.items()]
    return model.replace(
        x=[model.x, *errors.values()],
        y=dict(zip(model.outputs, ca.vertsplit(model.output(*point) + added("outputs")), strict=True)),
        derived=dict(zip(model.derived, ca.vertsplit(model.derive(*point)), strict=False)),
        alg=alg,
        **{"next" if model.discrete else "ode": ca.vertcat(rates, *fading)},
    )
