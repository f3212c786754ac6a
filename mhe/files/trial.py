"""Try a tuning out: on held-out rows, against the log's reference columns, and as a model left to itself."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import EstimationError, EstimationWarning, InputError
from mhe.diagnostics import traces
from mhe.diagnostics.traces import Score, Trace
from mhe.estimator import Estimator
from mhe.files.config import Config
from mhe.files.logs import Log
from mhe.files.tuned import configuration
from mhe.filters.kalman import EKF
from mhe.tuning import Tuning
from mhe.tuning.held_out import Check, Forecast, stretches

BLOCK_NUMBERS = 2_000_000  # of covariances, held at once


class Run(NamedTuple):
    variables: dict[str, Trace]
    outputs: dict[str, Trace]


class Trial:
    """`fit(y)` is the search that gave `tuning`. It is made again without the `share` of rows that is held out.

    `y`, `u` and `t` are the log in hindsight, and `stretch` numbers its held-out rows. `checks` has each sensor's
    forecasts of those; if there are none, `obstacle` says why. `start` and `tuned` are the runs of the two
    configurations over the whole log, `scores` their scores against the reference, and `free` is the tuned model
    without any reading.
    """

    def __init__(
        self,
        config: Config,
        log: Log,
        tuning: Tuning,
        fit: Callable[[Array], Tuning],
        *,
        share: float,
        ahead: int | None,
        skip: int,
    ) -> None:
        self.config, self.log, (self.y, self.u, self.t) = config, log, log.in_hindsight()
        whole = log.without_delays()
        self._readings, self._R = whole.readings, own_variances(config, whole)
        self.stretch = stretches(len(self.t), share, ahead, skip)
        self.checks: dict[str, Check] = {}
        self.scores: dict[str, tuple[Score, Score]] = {}
        self.start = self.tuned = self.free = Run({}, {})
        self.obstacle = "" if self.stretch.max() >= 0 else "the log is too short" if share else "no rows were held out"
        tuned = configuration(config, tuning)
        with warnings.catch_warnings():
            # A failed step gives a fallback, which is scored as it is, and the fit's own warnings have been given.
            warnings.simplefilter("ignore", EstimationWarning)
            try:
                self.free = self._run(EKF(**tuning.arguments), np.full(self.y.shape, np.nan))
                self.start, self.tuned = (self._run(self._estimator(each), self._readings) for each in (config, tuned))
                for name, known in log.reference.items():
                    found = ((run.outputs | run.variables)[name] for run in (self.start, self.tuned))
                    start, end = (traces.scored(trace, *known, log.model.periodic.get(name)) for trace in found)
                    self.scores[name] = start, end
                if not self.obstacle:
                    self._forecast(config, tuning, fit)
            except (InputError, EstimationError) as error:
                self.obstacle = str(error)

    def _forecast(self, config: Config, tuning: Tuning, fit: Callable[[Array], Tuning]) -> None:
        seen, outputs = np.where(self.stretch[:, None] < 0, self._readings, np.nan), self.log.model.outputs
        forecasts = []
        for each in (config, configuration(config, fit(seen))):
            run, noise = self._run(self._estimator(each), seen), np.diag(each.covariances["R"])
            noise = noise if self._R is None else np.where(np.isnan(self._R), noise, self._R)
            pairs = zip(map(run.outputs.__getitem__, outputs), np.sqrt(noise).T, strict=True)
            forecasts.append([Forecast(trace.mean, np.hypot(trace.sd, sd)) for trace, sd in pairs])
        readings = np.where(tuning.outliers, np.nan, self.y).T
        for name, y, start, tuned in zip(outputs, readings, *forecasts, strict=True):
            if (
                check := Check(y, self.stretch, start, tuned, len(outputs), self.log.model.periodic.get(name))
            ).readings:
                self.checks[name] = check
        self.obstacle = "" if self.checks else "no reading falls in the held-out rows"

    def _estimator(self, config: Config) -> Estimator:
        """As configured, but for full information, whose cost grows with the square of the rows."""
        bounded = config.changed({"estimator.method": "mhe"}) if config.method == "fie" else config
        return bounded.estimator(self.log)

    def _run(self, estimator: Estimator, y: Array) -> Run:
        return run_through(estimator, y, self.u, self.t, self._R)


def own_variances(config: Config, log: Log) -> Array | None:
    """(rows, ny), with NaN for a sensor that has no `sd_column`."""
    stated = ["sd_column" in config.outputs[name] for name in log.model.outputs]
    return None if log.R is None else np.where(stated, log.R, np.nan)


def run_through(estimator: Estimator, y: Array, u: Array, t: Array, R: Array | None = None) -> Run:
    """In blocks, so that a long log's covariances are never all in memory."""
    size, parts = max(1, BLOCK_NUMBERS // estimator.system.n**2), []
    for rows in (slice(first, first + size) for first in range(0, len(y), size)):
        parts.append(traces.by_name(estimator.run(y[rows], u[rows], t[rows], R=None if R is None else R[rows])))
    kinds = zip(*parts, strict=True)
    return Run(*({name: traces.joined([part[name] for part in kind]) for name in kind[0]} for kind in kinds))
