"""MHE against an EKF and a bounded UKF, each tuned on seeds of its own, on a plant with a late analyser."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from time import thread_time
from typing import Any, NamedTuple

import numpy as np

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.estimator import detached
from mhe.reports.study import Study

SEEDS, TUNING_SEEDS = range(10), range(100, 103)
# A filter may drop so many readings of a sensor in a row. Without a limit, one real step would lock it out.
MOST_GATED = 3
# What the tuning tries, one after another; the first of each is where it starts. All but the gate are factors.
FILTER_CHOICES: dict[str, list[Any]] = {
    "drift": [1, 0.1, 0.3, 3, 10],
    "Q": [1, 10, 100],
    "stale": [3, 1, 10, 100],
    "gate": [4, 3, np.inf],
}
MHE_CHOICES: dict[str, list[Any]] = {"drift": [1, 0.1, 0.3, 3, 10, "jumps"], "Q": [1, 10]}
# Under "jumps" a stepping unknown has this share of its drift, and a robust loss.
CALM_SHARE = 0.05
REWOUND = "EKF, rewound"


class Log(NamedTuple):
    """A simulated run. `y` has the analyser's results in the rows at which their samples were taken."""

    truth: Any
    y: Array
    u: Array


@dataclass(frozen=True)
class Case:
    """`tuning` holds an estimator's arguments. The `analysers` take a sample every `period` rows, `delay` rows late.

    The error is that of the variables `scored`, from row `skip` on. `stepping` names the unknowns that may jump.
    """

    simulate: Callable[[int], Log]
    tuning: Mapping[str, Any]
    scored: Sequence[str]
    skip: int = 10
    stepping: Sequence[str] = ()
    analysers: Sequence[str] = ()
    period: int = 1
    delay: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)


def miswritten(y: Array, columns: Any, sd: float, rng: np.random.Generator) -> Array:
    """One result in ten is off by 10 to 25 standard deviations, as a mixed-up sample would be."""
    y, shape = y.copy(), y[:, columns].shape
    y[:, columns] += (rng.random(shape) < 0.1) * rng.choice([-1, 1], shape) * rng.uniform(10, 25, shape) * sd
    return y


class Reader:
    """Gives an estimator each row as a plant would. MHE puts a late result at its time, under a robust loss.

    A filter takes it as new, with its sd times `stale`, and drops readings beyond `gate` standard deviations. The
    rewound EKF goes back to its state of that time instead, and takes the rows since then again.
    """

    def __init__(self, kind: str, case: Case, choice: Mapping[str, Any]) -> None:
        tuning, self.case, self.gate = dict(case.tuning), case, choice.get("gate")
        self.outputs, jumps = tuning["model"].outputs, choice["drift"] == "jumps"
        self.slow, self.dropped = np.isin(self.outputs, case.analysers), np.zeros(len(self.outputs))
        tuning["Q"], tuning["estimate"] = choice["Q"] * np.asarray(tuning["Q"]), dict(tuning.get("estimate", {}))
        for name in case.stepping:
            given, factor = vars(tuning["estimate"][name]), CALM_SHARE if jumps else choice["drift"]
            changes = {"drift": factor * given["drift"], "loss": mhe.Cauchy(1) if jumps else None}
            tuning["estimate"][name] = type(tuning["estimate"][name])(**given | changes)
        if kind == "MHE":
            loss = dict.fromkeys(case.analysers, mhe.Cauchy())
            self.estimator: Any = mhe.MHE(horizon=max(case.delay, 10), loss=loss, **tuning, **case.options)
        else:
            tuning["R"] = tuning["R"] * np.where(self.slow, 1 if kind == REWOUND else choice["stale"] ** 2, 1)
            self.estimator = mhe.UKF(bounds=True, **tuning) if kind == "UKF" else mhe.EKF(**tuning)
        self.seconds: list[float] = []
        self.rewinds, self.past, self.inputs = kind == REWOUND, list[Any](), list[Array]()

    def read(self, y: Array, k: int, u: Array) -> mhe.Estimate:
        """The estimate at row k of the readings y. Only what has arrived by then is used."""
        case, estimator, now = self.case, self.estimator, np.where(self.slow, np.nan, y[k])
        due = self.slow.any() and k >= case.delay and (k - case.delay) % case.period == 0
        if self.rewinds:
            if due:
                self._rewind(y, k - case.delay)
            self.past.append((detached(estimator._snapshot()), self.dropped))
        if self.gate:
            now = self._gated(np.where(self.slow, y[k - case.delay], now) if due and not self.rewinds else now, u)
        began = thread_time()
        if due and not self.gate:
            estimator.update(np.where(self.slow, y[k - case.delay], np.nan), t=estimator.t - case.delay * estimator.dt)
        estimate: mhe.Estimate = estimator.update(now, u)
        self.seconds.append(thread_time() - began)
        return estimate

    def predict(self, u: Array) -> None:
        began = thread_time()
        self.estimator.predict(u)
        self.seconds[-1] += thread_time() - began
        self.inputs.append(u)

    def _rewind(self, y: Array, first: int) -> None:
        state, self.dropped = self.past[first]
        self.estimator._resume(state)  # as `restore` does, without the file
        for k, u in enumerate(self.inputs[first:], first):
            self.past[k] = detached(self.estimator._snapshot()), self.dropped
            self.estimator.update(self._gated(np.where(self.slow & (k > first), np.nan, y[k]), u), u)
            self.estimator.predict(u)

    def _gated(self, y: Array, u: Array) -> Array:
        ahead = self.estimator.update(None, u)
        expected = np.array([ahead[name] for name in self.outputs])
        far = (np.abs(y - expected) > self.gate * np.sqrt(ahead.innovation_cov.diagonal())) & (
            self.dropped < MOST_GATED
        )
        self.dropped = np.where(np.isnan(y), self.dropped, (self.dropped + 1) * far)
        return np.where(far, np.nan, y)

    def replay(self, log: Log) -> mhe.History:
        estimates = []
        for k, u in enumerate(log.u):
            estimates.append(self.read(log.y, k, u))
            self.predict(u)
        return mhe.History.of(estimates)


def figures(case: Case, truth: Any, history: mhe.History, reader: Reader) -> dict[str, float]:
    errors = np.array([history[name] - truth[name] for name in case.scored])[:, case.skip :]
    spread = np.array([history.sd(name) for name in case.scored])[:, case.skip :]
    lower, upper = case.tuning["model"].limits(history.layout.states)
    return {
        "rmse": np.sqrt(np.mean(errors**2)),
        "within_2_sd": np.mean(np.abs(errors) <= 2 * spread),
        "violations": ((history.x < lower) | (history.x > upper)).any(axis=1).sum(),
        "failed": (~history.ok).sum(),
        "step_ms": 1e3 * np.mean(reader.seconds),
    }


def tuned(kind: str, case: Case, seeds: Sequence[int]) -> dict[str, Any]:
    """The choices that gave the least mean RMSE on these seeds."""
    logs, choices = [case.simulate(seed) for seed in seeds], MHE_CHOICES if kind == "MHE" else FILTER_CHOICES
    best, idle = (
        {key: values[0] for key, values in choices.items()},
        {"drift": not case.stepping, "stale": not case.analysers or kind == REWOUND},
    )

    @cache
    def error(**choice: Any) -> float:
        readers = [Reader(kind, case, choice) for _ in logs]
        return sum(
            figures(case, log.truth, each.replay(log), each)["rmse"] for log, each in zip(logs, readers, strict=True)
        )

    for key, values in choices.items():
        if logs and not idle.get(key):
            best = min((best | {key: value} for value in values), key=lambda choice: error(**choice))
    return best


def replayed(case: Case, reader: Reader, seed: int) -> tuple[Any, mhe.History, dict[str, float]]:
    log = case.simulate(seed)
    return log.truth, reader.replay(log), {}


def contest(study: Study, label: str, case: Case, show: Sequence[str], quick: bool, play: Any = replayed) -> None:
    """Add the mean figures over the seeds to the study. `play` gives a run's truth, history and figures of its own."""
    seeds, rows = SEEDS[:1] if quick else SEEDS, {}
    figure, axes = plots.panels(show)
    for kind in ("MHE", "EKF", "UKF", *[REWOUND] * bool(case.analysers)):
        choice, runs = tuned(kind, case, [] if quick else TUNING_SEEDS), []
        for seed in seeds:
            truth, history, own = play(case, reader := Reader(kind, case, choice), seed)
            runs.append(figures(case, truth, history, reader) | own)
            for axis, name in zip(axes, show if seed == seeds[0] else (), strict=False):
                plots.band(axis, history, name, kind, 1.2)
                axis.plot(history.t, truth[name], "k--", linewidth=1, label="true (simulated)" * (kind == "UKF"))
        row: dict[str, Any] = {key: float(np.mean([run[key] for run in runs])) for key in runs[0]}
        row["standard_error"] = float(np.std([run["rmse"] for run in runs]) / np.sqrt(max(len(runs) - 1, 1)))
        rows[f"{label}: {kind}"] = row | {"tuning": ", ".join(f"{key} {value}" for key, value in choice.items())}
    study.heading(label.capitalize())
    study.metrics |= rows
    study.records("estimator", rows)
    plots.legend(figure)
    study.figure(figure, f"The first of {len(seeds)} seeds, with bands of ±2 standard deviations.")
