"""What the studies of the large plants share, with each other and with their benchmark."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.estimator import Estimator, detached
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

HORIZON = 10


@dataclass(frozen=True)
class Setup:
    """An estimation problem: the simulated `truth`, and the `tuning` that every estimator takes as keywords.

    `delays` names the outputs that come from an analyser. It takes a sample every so many rows, and reports that many
    rows later.
    """

    truth: Simulation
    tuning: Mapping[str, Any]
    delays: Mapping[str, int] = field(default_factory=dict)

    def build_mhe(self, **options: Any) -> mhe.MHE:
        return mhe.MHE(self.truth.model, **{**self.tuning, "horizon": HORIZON, "solver": "rti", **options}, timing=True)

    def build_ekf(self, **options: Any) -> mhe.EKF:
        return mhe.EKF(self.truth.model, **{**self.tuning, **options}, timing=True)

    def run(self, estimator: Estimator, analyses: str = "late") -> mhe.History:
        return mhe.History.of(list(self.replay(estimator, analyses)))

    def replay(self, estimator: Estimator, analyses: str = "late") -> Iterator[mhe.Estimate]:
        """Each row's estimate. The `analyses` come "late" with their true time, "restamped" as new, or "at once"."""
        truth = self.truth
        delays = np.array([self.delays.get(name, 0) for name in truth.model.outputs])
        taken = np.where(np.arange(len(truth.t))[:, None] % np.maximum(delays, 1) == 0, truth.y, np.nan)
        for k, u in enumerate(truth.u):
            y, late = np.where((delays == 0) | (analyses == "at once"), taken[k], np.nan), []
            for delay in sorted(set(self.delays.values()), reverse=True):
                if k and k % delay == 0 and analyses == "restamped":
                    y = np.where(delays == delay, taken[k - delay], y)
                elif k and k % delay == 0 and analyses == "late":
                    result = np.where(delays == delay, taken[k - delay], np.nan)
                    late.append(estimator.update(result, t=truth.t[k - delay]))
            estimate = estimator.update(y, u)
            for earlier in late:
                # A row answers for all of its updates, in time and in failures.
                estimate.timing = {key: s + (earlier.timing or {})[key] for key, s in (estimate.timing or {}).items()}
                estimate.outcome = estimate.outcome if earlier.ok else earlier.outcome
            yield estimate
            if k + 1 < len(truth.t):
                estimator.predict(u)


def guess(model: mhe.Model, state: Array, spread: Array, seed: int) -> Array:
    """A first estimate, off by a draw from the prior, and within the bounds."""
    error = spread * np.random.default_rng([seed, 1]).standard_normal(len(state))
    return np.clip(state + error, *model.limits(model.states))


def square_waves(nominal: Mapping[str, float], samples: int, **waves: tuple[float, int]) -> dict[str, Array]:
    """Inputs at their nominal values, but for `waves`: each is (relative amplitude, samples between switches)."""
    inputs = {name: np.full(samples, value) for name, value in nominal.items()}
    for name, (amplitude, held) in waves.items():
        inputs[name] *= 1 + amplitude * (-1) ** (np.arange(samples) // held)
    return inputs


def compare(study: Study, setup: Setup, show: Sequence[str], scale: Any = 1.0) -> dict[str, mhe.History]:
    """Run MHE and the EKF, and report their scores and their final parameters. Errors are divided by `scale`."""
    truth = setup.truth
    skip = len(truth.t) // 4
    # One filter makes every run, since a large model takes longer to differentiate than to filter.
    ekf = setup.build_ekf()
    start = detached(ekf._snapshot())

    def filtered(analyses: str, factor: float = 1) -> mhe.History:
        ekf._resume(start)  # as `restore` does, without the file
        ekf.retune(Q=factor * setup.tuning["Q"])
        return setup.run(ekf, analyses)

    histories = {"MHE": setup.run(setup.build_mhe()), "EKF": filtered("restamped")}

    def error(history: mhe.History) -> float:
        return float(np.mean(((history.x - truth.x)[skip:] / scale) ** 2))

    # More process noise than the plant has can make up for an EKF's linearisation.
    for factor in (10, 100):
        trial = filtered("restamped", factor)
        if error(trial) < min(error(history) for name, history in histories.items() if name != "MHE"):
            histories = {"MHE": histories["MHE"], "EKF": histories["EKF"], f"EKF, {factor} Q": trial}
    ratio = np.sqrt(error(histories["MHE"]) / min(map(error, list(histories.values())[1:])))
    if setup.delays:
        histories["EKF, were there no delays"] = filtered("at once")
    study.text(
        f"The model has {len(truth.model.states)} states, {len(truth.model.algebraics)} algebraic variables and "
        f"{len(truth.model.outputs)} readings. SUNDIALS simulates the plant, and the estimators use their own "
        f"collocation. MHE takes one real-time iteration a sample, at horizon {HORIZON}. It and the EKF have the "
        "simulation's noise covariances. The EKF was also run with 10 and 100 times that Q, and is shown so if that "
        f"did better. On this one run, MHE's RMSE is {ratio:.2f} times the best EKF's."
    )
    if ratio > 0.95:
        study.text("So MHE is no more accurate here. Unlike the EKF, it cannot leave the bounds.")
    study.compare(truth, histories, show, skip=skip, scale=scale)
    _parameters(study, setup, histories)
    study.heading("Time by phase")
    study.records("median ms a sample", {name: _phases(history) for name, history in histories.items()})
    return histories


def profiles(
    study: Study, setup: Setup, histories: Mapping[str, mhe.History], kinds: Mapping[str, str], along: str
) -> None:
    """Plot KIND_1, KIND_2, ... at the last sample, for each kind and its axis label."""
    truth = setup.truth
    figure, axes = plots.panels(list(kinds.values()), along)
    for axis, kind in zip(axes, kinds, strict=True):
        names = [name for name in truth.model.states + truth.model.algebraics if name.rpartition("_")[0] == kind]
        places = np.arange(1, len(names) + 1)
        for label, history in histories.items():
            axis.plot(places, [history[name][-1] for name in names], linewidth=1.3, label=label)
        axis.plot(places, [truth[name][-1] for name in names], "k.", markersize=3, label="true (simulated)")
    plots.legend(figure)
    study.heading("Profiles")
    study.figure(figure, "The profiles at the last sample.")


def _parameters(study: Study, setup: Setup, histories: Mapping[str, mhe.History]) -> None:
    rows: list[list[Any]] = []
    for label, history in histories.items():
        misses = []
        for name, unknown in setup.tuning["estimate"].items():
            true, found, spread = setup.truth[name][-1], history[name][-1], history.sd(name)[-1]
            misses.append(abs(found - true) / spread)
            rows.append([name, label, setup.truth.model.p0[name], unknown.sd, true, found, spread, misses[-1]])
        study.metrics[label]["parameter_error_sd"] = float(max(misses))
    study.heading("Parameters at the last sample")
    study.table(["parameter", "estimator", "prior", "prior sd", "true", "estimate", "sd", "error in sd"], sorted(rows))
    for name, label, *_, miss in rows:
        if miss > 3:
            study.text(f"{label} misses {name} by {miss:.1f} of its own standard deviations.", alert=True)


def _phases(history: mhe.History) -> dict[str, float]:
    return {phase: 1e3 * float(np.median(seconds)) for phase, seconds in (history.timing or {}).items()}
