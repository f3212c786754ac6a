"""The logs that a tuning is fitted to, checked and laid end to end."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mhe._base import checks, readings
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import row_variances
from mhe._base.readings import Record
from mhe.models.simulation import whole_periods
from mhe.models.system import System

_KEYS = ("y", "u", "t", "x0", "variances")


class Experiments(NamedTuple):
    """Each log's checked `Record`, and its prior mean `x0` (logs, nx). The rest has a row for each row of all logs.

    `seen` and `held` are the drives, `ages` count each log's rows from 0, and `sides` is as in a `Record`.
    `variances` are the readings' own, and NaN for a sensor that has none.
    """

    each: list[Record]
    x0: Array
    y: Array
    sides: Array
    t: Array
    seen: Array
    held: Array
    ages: Any
    variances: Array

    @property
    def numbers(self) -> Array:
        return np.where(self.sides, np.nan, self.y)


def listed(experiments: Any, y: Any, u: Any, t: Any, variances: Any) -> list[Mapping[str, Any]]:
    """The experiments, or the one log as such."""
    if experiments is None:
        if y is None:
            raise InputError("y: give the readings, or experiments=[{'y': ..., 'u': ...}, ...]")
        return [{"y": y, "u": u, "t": t, "variances": variances}]
    if any(given is not None for given in (y, u, t, variances)):
        raise InputError("experiments: each has its own y, u, t and variances, so leave those arguments out")
    if not (isinstance(experiments, list | tuple) and experiments and all(isinstance(e, Mapping) for e in experiments)):
        raise InputError(f"experiments: expected a list of dicts with y, u, t and x0, got {experiments!r:.80}")
    for i, experiment in enumerate(experiments):
        checks.by_name(f"experiments[{i}]", experiment, _KEYS, None)
    return list(experiments)


def checked(system: System, experiments: list[Mapping[str, Any]], x0: Any) -> Experiments:
    """An experiment without a first state of its own has the system's, unless `x0` was not given."""
    each, starts, parts = [], [], []
    for i, experiment in enumerate(experiments):
        try:
            log, own = _record(system, experiment), experiment.get("x0")
            variances = _variances(system, log, experiment.get("variances"))
            shared = own is None and x0 is not None
            starts.append(system.mean[: system.nx] if shared else checks.vector("x0", own, system.model.states))
        except InputError as error:
            if len(experiments) == 1:
                raise
            raise InputError(f"experiments[{i}]: {error}") from error
        assert log.t is not None
        sides, drives = (
            0 * np.isnan(log.y) if log.sides is None else log.sides,
            system.drive.of_log(*log[:2], log.t, system.p),
        )
        each.append(log)
        parts.append((log.y, sides, log.t, *drives, np.arange(len(log.y)), variances))
    return Experiments(each, np.array(starts), *map(np.concatenate, zip(*parts, strict=True)))


def _variances(system: System, log: Record, given: Any) -> Array:
    if given is None:
        return np.full(log.y.shape, np.nan)
    names = system.model.outputs
    try:
        checked = row_variances(given, log.y, names, system.R)
    except InputError as error:
        raise InputError(f"variances: {str(error).removeprefix('R: ')}") from error
    return np.where(np.isnan(checks.series("variances", given, names, missing=True)).all(axis=0), np.nan, checked)


def _record(system: System, experiment: Mapping[str, Any]) -> Record:
    model, t = system.model, experiment.get("t")
    log = readings.record(experiment.get("y"), experiment.get("u"), model.outputs, model.inputs)
    if log.sides is not None:
        readings.check_limits(log.sides, system.R, model.outputs, model.periodic)
    t = system.dt * np.arange(len(log.y), dtype=float) if t is None else checks.times("t", t, len(log.y))
    for span in np.unique(np.diff(t)).tolist() if model.discrete else ():
        whole_periods("t", span, system.dt)
    return log._replace(t=t)
