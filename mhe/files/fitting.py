"""Fit a configuration to a log: by the filter's likelihood, or by the model's free run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mhe._base.checks import Array
from mhe._base.errors import EstimationError, EstimationWarning, InputError
from mhe._base.noise import Unknown
from mhe.files.config import Config
from mhe.files.logs import Log
from mhe.files.trial import own_variances
from mhe.files.wanders import with_wanders
from mhe.tuning import Tuning, tune
from mhe.tuning.search import MATTERS

_SHARED = ("discretization", "bounds", "interpolate")


@dataclass(frozen=True)
class Fit:
    """A search that can be repeated on other readings of `log`. The rest is as for `tune`.

    `others` are further experiments. No log has late readings, and a tuning's innovations are those of `log` alone.
    """

    config: Config
    log: Log
    others: Sequence[Log]
    fit: Sequence[str]
    hold: Sequence[str]
    skip: int
    outliers: float | None
    max_iterations: int
    free_run: bool

    def __call__(self, readings: Array) -> Tuning:
        config, arguments, fit, hold = self.config, self.config.arguments(self.log), self.fit, self.hold
        if self.free_run:
            # A filter that is sure of its state ignores the readings, so its innovations are a free run's errors.
            unknowns = {name: each for name, each in arguments["estimate"].items() if isinstance(each, Unknown)}
            constants = {name: replace(unknown, drift=0.0, loss=None) for name, unknown in unknowns.items()}
            noises = _noises(config, arguments)
            arguments |= {"P0": 0.0, "Q": 0.0, "estimate": constants}
            sizes = {f"{name}.noise" for name in config.wanders}
            fit, hold = [name for name in fit if name not in sizes], [name for name in hold if name not in noises]
        tuning = tune(
            **arguments,
            **{key: config.options[key] for key in _SHARED if key in config.options},
            experiments=[self._experiment(self.log, readings), *(self._experiment(o, o.readings) for o in self.others)],
            fit=fit,
            hold=hold,
            skip=self.skip,
            outliers=self.outliers,
            max_iterations=self.max_iterations,
        )
        rows = slice(len(self.log))
        errors, variance, outliers = tuning.innovation[rows], tuning.innovation_variance[rows], tuning.outliers[rows]
        tuning = replace(tuning, innovation=errors, innovation_variance=variance, outliers=outliers)
        return with_wanders(config, self.log, tuning, self._wanders(), self.skip) if self.free_run else tuning

    def _experiment(self, log: Log, readings: Array) -> dict[str, Any]:
        x0 = self.config.arguments(log)["x0"]
        return {"y": readings, "u": log.u, "t": log.t, "x0": x0, "variances": own_variances(self.config, log)}

    def _wanders(self) -> list[str]:
        def among(names: Sequence[str], wander: str) -> bool:
            return "Q" in names or f"{wander}.noise" in names

        return [name for name in self.config.wanders if among(self.fit, name) and not among(self.hold, name)]


@dataclass(frozen=True)
class Fitting:
    """The `tuning` that `fit` gave, with its warnings. `abandoned` says that a search by likelihood stalled first."""

    fit: Fit
    tuning: Tuning
    warned: list[str]
    abandoned: bool = False


def fitted(fit: Fit) -> Fitting:
    """Where the filter is too erratic to be fitted, a free run is tried, since it has no filter."""
    first = _recorded(fit)
    if fit.free_run or not first.tuning.stalled:
        return first
    try:
        second = _recorded(replace(fit, free_run=True))
    except (InputError, EstimationError) as error:
        return replace(first, warned=[*first.warned, f"A free run could not be fitted either: {error}."])
    if not second.tuning.converged:
        return replace(first, warned=[*first.warned, "The fit of a free run did not converge either."])
    # A search that stalled near its top is kept, unless the free run shows that top to be a low one.
    near = first.tuning.shortfall < MATTERS and first.tuning.log_likelihood > second.tuning.log_likelihood
    return first if near else replace(second, abandoned=True)


def _recorded(fit: Fit) -> Fitting:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        tuning = fit(fit.log.readings)
    return Fitting(fit, tuning, [str(warning.message) for warning in caught])


def _noises(config: Config, arguments: dict[str, Any]) -> set[str]:
    """What `hold` may name and a free run lacks."""
    endings = (".drift", "_bias.drift", "_disturbance.drift", "_noise.sd")
    drifts = {name + ending for name in arguments["estimate"] for ending in endings}
    return {"Q.scale", *drifts, *(f"{name}.noise" for name in config.states)}
