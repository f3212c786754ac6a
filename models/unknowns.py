"""Read `estimate`, and join the prior of the unknowns with that of the states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.noise import Bias, Disturbance, Noise, Unknown, covariance
from mhe.models.model import Model


def with_unknowns(model: Model, estimate: Any) -> tuple[Model, dict[str, Unknown], int]:
    """The model with a parameter for each bias, disturbance and noise, and the unknowns by parameter name.

    The noises come first, each as an unknown whose drift is its sd. Their number is returned too.
    """
    if estimate is None:
        return model, {}, 0
    if not isinstance(estimate, Mapping) or not all(isinstance(spec, Unknown | Noise) for spec in estimate.values()):
        raise InputError(
            f"estimate: expected a dict of name: mhe.Unknown(sd=...) or mhe.Noise(sd), got {estimate!r:.80}"
        )
    noises, unknowns = {}, {}
    added: dict[str, list[str]] = {"_bias": [], "_disturbance": [], "_noise": []}
    places = {"": model.parameters, "_bias": model.outputs, "_disturbance": model.inputs}
    for name, spec in estimate.items():
        suffix = suffix_of(spec)
        if name not in (known := places.get(suffix, model.parameters + model.inputs)):
            raise unknown_name("estimate", name, known)
        added.get(suffix, []).append(name)
        if isinstance(spec, Noise):
            noises[name + suffix] = Unknown(spec.sd, spec.sd, spec.bounds, loss=spec.loss)
        else:
            unknowns[name + suffix] = spec
    return (model.with_offsets(*added.values()) if any(added.values()) else model), noises | unknowns, len(noises)


def suffix_of(spec: Unknown | Noise) -> str:
    """What the name in `estimate` gets, to become that of the unknown."""
    kinds = {Bias: "_bias", Disturbance: "_disturbance", Noise: "_noise"}
    return next((suffix for kind, suffix in kinds.items() if isinstance(spec, kind)), "")


def joint_prior(
    x0: Any, P0: Any, states: tuple[str, ...], own: dict[str, tuple[float, float]], noises: int
) -> tuple[Array, Array]:
    """The mean (n,) and covariance (n, n) of ξ. `own` has the value and sd that `estimate` gives each unknown.

    `x0` and `P0` may cover the unknowns too, with or without the noises among them, and then take its place.
    """
    names, (values, spreads) = states + tuple(own), np.reshape(list(own.values()), (-1, 2)).T
    mean, cov = np.append(np.zeros(len(states)), values), block_diag(np.eye(len(states)), np.diag(spreads**2))
    at = _covered("x0", x0, names, len(states), noises)
    mean[at] = checks.vector("x0", x0, [names[i] for i in at])
    at = _covered("P0", P0, names, len(states), noises)
    cov[np.ix_(at, at)] = covariance("P0", P0, [names[i] for i in at])
    return mean, np.array(cov, dtype=float, order="C")


def _covered(argument: str, given: Any, names: tuple[str, ...], nx: int, noises: int) -> list[int]:
    """The entries of ξ that a prior is about."""
    states, every = list(range(nx)), list(range(len(names)))
    if isinstance(given, Mapping) or hasattr(getattr(given, "index", None), "isin"):
        return [i for i in every if i < nx or names[i] in given]
    if len(names) == nx or given is None or isinstance(given, Unknown | Noise) or not np.iterable(given):
        return states
    size = max(checks.numbers(argument, given).shape)
    return next((at for at in (every, states + every[nx + noises :]) if len(at) == size), states)
