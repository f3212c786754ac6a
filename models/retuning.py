"""Check a change of tuning, or a fresh prior, before anything is changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import amended, covariance, process_noise
from mhe.models.system import System, Tuning


def retuned(system: System, Q: Any = None, R: Any = None, p: Any = None, bounds: Any = None) -> Tuning:
    """The system's tuning with these changes. Each may be a dict that names only what changes."""
    tuning, model = system.tuning(), system.model
    if Q is not None:
        process, diffuses = process_noise(model, Q, (tuning.process, tuning.diffuses))
        tuning = tuning._replace(process=process, diffuses=diffuses)
    if R is not None:
        tuning = tuning._replace(R=amended("R", R, model.outputs, tuning.R, definite=True))
    if p is not None:
        tuning = tuning._replace(p=_parameters(system, p))
    if bounds is not None:
        tuning = tuning._replace(limits=_limits(system, bounds, tuning.limits))
    return tuning


def changes(system: System) -> dict[str, Any]:
    """The parts of the tuning that differ from those that the system was built with."""
    pairs: Any = zip(Tuning._fields, system.tuning(), system.built, strict=True)
    return {name: now for name, now, built in pairs if not np.array_equal(now, built)}


def with_changes(system: System, stored: Mapping[str, Any]) -> Tuning:
    """The reverse of `changes`, checked, since they may come from a file."""
    tuning, model = system.built._replace(**stored), system.model
    if "process" in stored:
        covariance("Q", tuning.process, model.states)
    if "R" in stored:
        covariance("R", tuning.R, model.outputs, definite=True)
    if not (np.isfinite(tuning.p).all() and (tuning.limits[0] <= tuning.limits[1]).all()):
        raise ValueError("its parameters or bounds are not valid")
    return tuning


def fresh_prior(system: System, mean: Any, sd: Any, present: Array, spread: Array) -> tuple[Array, Array]:
    """The means and variances (n,) of a reset, with NaN for the variables that it leaves alone.

    A variable that is named only once keeps its `present` mean, or its standard deviation `spread`.
    """
    for argument, given in (("mean", mean), ("sd", sd)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{argument}: expected a dict of name: number, got {given!r:.80}")
        checks.by_name(argument, given or {}, system.names, None)
    mean, sd = mean or {}, sd or {}
    if not (mean or sd):
        raise InputError("mean, sd: name the states or unknowns to reset, as in reset(mean={'x': 1}, sd={'x': 0.1})")
    fresh = np.full((2, system.n), np.nan)
    for i, name in enumerate(system.names):
        if name in mean or name in sd:
            fresh[0, i] = checks.scalar(f"mean[{name!r}]", mean.get(name, present[i]))
            fresh[1, i] = checks.scalar(f"sd[{name!r}]", sd.get(name, spread[i]), minimum=0) ** 2
    return fresh[0], fresh[1]


def _parameters(system: System, given: Any) -> Array:
    names, values = system.model.parameters[: system.own_parameters], system.p.copy()
    known = [name for name in names if name not in system.unknowns]
    if not isinstance(given, Mapping):
        given = dict(zip(known, checks.vector("p", given, known), strict=True))
    for name in given:
        if name in system.unknowns:
            raise InputError(f"p: {name} is estimated; give it a new prior with reset(mean={{{name!r}: ...}}, sd=...)")
    checks.by_name("p", given, known, None)
    for name, value in given.items():
        values[names.index(name)] = checks.scalar(f"p[{name!r}]", value)
    return values


def _limits(system: System, given: Any, present: Array) -> Array:
    limits, algebraics = present.copy(), system.model.algebraics
    for name, pair in checks.bounds("bounds", given, system.names + algebraics).items():
        if name in algebraics:
            raise InputError(f"bounds: those of the algebraic variable {name} are constraints; build a new estimator")
        i = system.names.index(name)
        if np.ptp(system.built.limits[:, i]) == 0:
            raise InputError(f"bounds: {name} was fixed by equal bounds, which is an equality; build a new estimator")
        if pair[0] == pair[1]:
            raise InputError(
                f"bounds: those of {name} are equal; to fix its value, use reset(mean=..., sd={{{name!r}: 0}})"
            )
        # Beyond the edges that were found, the model is not defined.
        limits[:, i] = np.clip(pair, *system.reach[:, i])
    return limits
