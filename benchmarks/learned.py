"""The learned estimator's time and error beside those of the real-time iteration, on the same runs."""

import numpy as np

import mhe
from benchmarks.problems import Problem, batch, column, cstr, show
from mhe.diagnostics.scoring import score

LOGS, SEEDS, SKIP = 16, 4, 10
CLOSE = 1.2


def rows(problem: Problem, logs: int) -> list[list]:
    """Training and test runs share the problem's inputs, and differ in their noise."""
    options = {"horizon": problem.horizon, **problem.tuning, "timing": True}
    training = [(problem.simulate(1000 + seed)[1], problem.u) for seed in range(logs)]
    network = mhe.LearnedMHE.fit(problem.model, training, **options).network
    figures: dict[str, list[list[float]]] = {"learned": [], "RTI": []}
    for seed in range(SEEDS):
        x, y = problem.simulate(seed)
        estimators = (
            mhe.LearnedMHE(problem.model, network=network, **options),
            problem.estimator(solver="rti", timing=True),
        )
        for runs, estimator in zip(figures.values(), estimators, strict=True):
            history = estimator.run(y, problem.u)
            scores, timing = score(history, x, problem.model, skip=SKIP), history.timing or {}
            times = (
                1e3 * scores["update_ms"],
                1e3 * scores["step_ms"],
                1e6 * np.mean(timing["update"] + timing["predict"]),
            )
            share = np.mean([outcome.note == "learned" for outcome in history.outcomes])
            runs.append([scores["rmse"], scores["nees"], *times, share])
    return [[problem.name, name, *np.mean(runs, axis=0).tolist()] for name, runs in figures.items()]


def main() -> bool:
    table = [
        row for problem, logs in ((batch(), LOGS), (cstr(), LOGS), (column(), 2 * LOGS)) for row in rows(problem, logs)
    ]
    times = ["update, median (µs)", "step, median (µs)", "step, mean (µs)"]
    show(["problem", "estimator", "RMSE", "NEES", *times, "share learned"], table)
    print(f"The mean includes the samples that the solver took. Time has no target; the RMSE's is {CLOSE} times RTI's.")
    return all(own[2] <= CLOSE * other[2] for own, other in zip(table[::2], table[1::2], strict=True))
