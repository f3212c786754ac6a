"""The self-test's samples, with what Python makes of them."""

import warnings
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import EstimationWarning, InputError
from mhe.exporting import subject

# The self-test must fit on the target, so a log is cut to this many rows.
MOST_SAMPLES = 500
# A simulation is long enough for the window to slide this many times, and leaves out this share of the readings.
SLIDES, MISSING = 30, 0.1


def rows(estimator: Any, y: Any, u: Any, nodes: int) -> Array:
    """A row a sample: y, u, the mean, the standard deviations, and 1 if the step failed. Without y, it is simulated."""
    if y is None and u is not None:
        raise InputError("export: u needs y; give both for the self-test, or neither to have them simulated")
    if y is None:
        y, u = _simulated(estimator, min(nodes + SLIDES, MOST_SAMPLES))
    y, u = checks.log(y, u, estimator.model.outputs, estimator.model.inputs)
    twin, found, first = subject.twin(estimator), [], int(subject.has_readings(estimator))
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        for k, (reading, held) in enumerate(zip(y[:MOST_SAMPLES], u, strict=False)):
            results = np.zeros(2 * twin.system.n + 1)
            if k >= first:
                estimate = twin.update(reading, held)
                if "IPOPT" in estimate.status:  # from here on the two go different ways
                    break
                results[:] = *estimate.mean, *np.sqrt(np.abs(estimate.cov.diagonal())), not estimate.ok
            found.append([*reading, *held, *results])
            twin.predict(held, end=u[min(k + 1, len(u) - 1)] if twin.system.drive.interpolated else None)
    if len(found) <= first:
        raise InputError("export: the self-test has no sample that Python solves without IPOPT; give other y and u")
    return np.array(found, dtype=float)


def _simulated(estimator: Any, samples: int) -> tuple[Array, Array]:
    """The estimator's own model with its noise, from its estimate. The input is the last one held, or else a guess."""
    system, held, inputs = estimator.system, subject.held_input(estimator), len(estimator.model.inputs)
    guesses = [np.ones(inputs), np.zeros(inputs)] if held is None else [held]
    y, u = max(
        (_path(system, subject.present_mean(estimator), estimator.t, u, samples) for u in guesses),
        key=lambda log: len(log[0]),
    )
    if len(y) < 2:
        raise InputError(
            "export: the model cannot be simulated from its estimate with an input of "
            f"{'ones or zeros' if held is None else held}; give the self-test a log, with y= and u="
        )
    return y, u


def _path(system: Any, x: Array, t: float, held: Array, samples: int) -> tuple[Array, Array]:
    """It ends where the model fails."""
    rng, mover, reader, readings = np.random.default_rng(0), system.mover(1), system.reader(1), []
    mover.dt[0] = system.dt
    process, sensors = (
        rng.multivariate_normal(np.zeros(len(cov)), cov, samples, check_valid="ignore") for cov in (system.Q, system.R)
    )
    for w, v in zip(process, sensors, strict=True):
        mover.x[0] = reader.x[0] = np.clip(x, system.lower, system.upper)
        mover.u[:] = reader.u[:] = system.drive.over(held, t, system.p)
        mover.steps[0], t = 0, t + system.dt
        if not reader.run():
            break
        readings.append(np.where(rng.random(system.ny) < MISSING, np.nan, reader.out[0, : system.ny] + v))
        mover.z[0] = reader.z[0]
        if not mover.run():
            break
        x = mover.out[0] + w
    return np.array(readings), np.tile(held, (len(readings), 1))
