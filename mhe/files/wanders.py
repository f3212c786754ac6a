"""The size and the time of a configuration's wandering errors, from the errors of a free run.

One log seldom tells which wander is to blame, and a split between them would not carry over to a log with other
inputs. So each gets the largest size that the log allows: alone, it would explain the lasting error of one sensor, and
exceed that of none. It lasts as long as that sensor's error does. The values in the configuration play no part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mhe._base.checks import Array
from mhe._base.noise import Diffusion
from mhe.files.config import Config
from mhe.files.logs import Log
from mhe.files.trial import run_through
from mhe.files.tuned import configuration
from mhe.filters.kalman import EKF
from mhe.tuning import Fitted, Tuning
from mhe.tuning.held_out import lasting

FEWEST_READINGS = 10


def with_wanders(config: Config, log: Log, tuning: Tuning, names: Sequence[str], skip: int) -> Tuning:
    """A free run's `tuning`, with NAME.sd and NAME.time for each of `names`. They have no standard error."""
    if not names:
        return tuning
    errors = np.where(np.arange(len(log))[:, None] >= skip, tuning.innovation, np.nan)
    read = np.isfinite(errors) & (np.isfinite(errors).sum(axis=0) >= FEWEST_READINGS)
    sizes, spans = np.transpose(
        [lasting(log.t, each) if seen.any() else (0, 0) for each, seen in zip(errors.T, read.T, strict=True)]
    )
    tuned, spans = configuration(config, tuning), np.maximum(spans, config.dt)

    def allowed(times: Mapping[str, float]) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            found = {name: sizes / reach for name, reach in _reach(tuned, log, read, times).items()}
        return {name: np.where(each > 0, each, np.inf) for name, each in found.items()}

    # How far a wander reaches depends on its time, so a first pass finds the sensor that limits it.
    common = dict.fromkeys(names, float(spans[read.sum(axis=0).argmax()]))
    limits = allowed(common)
    times = {name: float(spans[limits[name].argmin()]) for name in names}
    limits |= allowed({name: time for name, time in times.items() if time != common[name]})
    fitted = dict(tuning.fitted)
    for name in names:
        section, owner = config.wanders[name]
        start, found = getattr(config, section)[owner]["wander"], {"sd": limits[name].min(), "time": times[name]}
        for key, value in found.items():
            fitted[f"{name}.{key}"] = (
                Fitted(float(start[key]), float(value), np.nan)
                if np.isfinite(found["sd"])
                else Fitted(float(start[key]), float(start[key]), np.inf, "not identifiable")
            )
    return replace(tuning, fitted=fitted, correlation=block_diag(tuning.correlation, np.eye(2 * len(names))))


def _reach(config: Config, log: Log, read: Array, times: Mapping[str, float]) -> dict[str, Array]:
    """The RMS (ny,) by which each wander, with an sd of 1, moves the readings `read` (rows, ny) to first order."""
    unit = config.changed({(*config.wanders[name], "wander"): {"sd": 1.0, "time": times[name]} for name in times})
    arguments: dict[str, Any] = unit.arguments(log) | {"estimate": None}
    reach = {}
    for name in times:
        alone = np.diag([state == name for state in unit.model.states])
        P0, Q = (unit.covariances[symbol] * alone for symbol in ("P0", "Q"))
        arguments.update(P0=P0, Q=Diffusion(Q) if unit.diffuses else Q)
        run = run_through(EKF(**arguments), np.full(read.shape, np.nan), log.u, log.t).outputs
        variances = np.transpose([run[output].sd ** 2 for output in unit.model.outputs])
        reach[name] = np.sqrt((variances * read).sum(axis=0) / read.sum(axis=0))
    return reach
