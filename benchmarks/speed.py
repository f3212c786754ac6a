"""The speed targets of one estimator: a sample, its tail, `update` alone, construction, horizon and memory."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks.problems import Problem, batch, column, cstr, replay, show

REPEATS = 7
CONSTRUCTION = """
import sys, time
from benchmarks import problems
problem = getattr(problems, sys.argv[1])()
began = time.perf_counter()
problem.estimator()
print(time.perf_counter() - began)
"""


def over_yardstick(problem: Problem, **options: Any) -> float:
    y = problem.simulate(1)[1]
    runs = (replay(problem.estimator(**options), y, problem.u)[1] for _ in range(REPEATS))
    return float(np.median([np.median(seconds) / problem.yardstick(y)[1] for seconds in runs]))


def samples(problem: Problem, **options: Any) -> Any:
    """The seconds of every sample, over several seeds."""
    runs = [replay(problem.estimator(**options), problem.simulate(seed)[1], problem.u)[1] for seed in range(REPEATS)]
    return np.concatenate(runs)


def long_log(problem: Problem, times: int) -> tuple[Any, Any]:
    """Simulated readings and their inputs, with the problem's inputs repeated."""
    longer = replace(problem, u=np.tile(problem.u, (times, 1)))
    return longer.simulate(1)[1], longer.u


def tail(problem: Problem) -> float:
    """RTI's p99 over its median. It takes thousands of samples to fix a p99, so the log is repeated."""
    seconds = replay(problem.estimator(solver="rti"), *long_log(problem, 30))[1]
    return float(np.percentile(seconds, 99) / np.median(seconds))


def phase(problem: Problem, solver: str, name: str) -> float:
    timing = problem.estimator(solver=solver, timing=True).run(problem.simulate(1)[1], problem.u).timing
    assert timing is not None
    return float(np.median(timing[name]))


def bounded_samples(problem: Problem) -> tuple[Any, float]:
    """The seconds of RTI's samples in which a bound shapes the window, and the median of all samples."""
    chosen = []
    for seed in range(REPEATS):
        estimator = problem.estimator(solver="rti", timing=True)
        timing = estimator.run(problem.simulate(seed)[1], problem.u).timing
        assert timing is not None
        chosen.append(timing["constraints"] > 0)
    seconds = samples(problem, solver="rti")
    return seconds[np.concatenate(chosen)], float(np.median(seconds))


def construction(problem: Problem) -> list[float]:
    """Seconds in a new process: with an empty cache, and again."""
    command, root = [sys.executable, "-c", CONSTRUCTION, problem.name], Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as cache:
        return [float(subprocess.check_output(command, env=os.environ | {"MHE_CACHE": cache}, cwd=root)) for _ in "12"]


def horizon_ratio(problem: Problem) -> float:
    """The time of a full window at ten times the horizon, over that at the problem's own."""
    log, full = long_log(problem, 3), 10 * problem.horizon
    seconds = [replay(problem.estimator(solver="rti", horizon=N), *log)[1][full:] for N in (full, problem.horizon)]
    return float(np.median(seconds[0]) / np.median(seconds[1]))


def memory_growth(problem: Problem, count: int = 1_000_000) -> float:
    """MB of resident memory gained over `count` samples, after a first pass."""
    estimator, y, sizes = problem.estimator(solver="rti"), problem.simulate(1)[1], []
    for passes in (1, count // len(y)):
        for _ in range(passes):
            replay(estimator, y, problem.u)
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes[1] - sizes[0]


def main() -> bool:
    problems = small, tank, large = batch(), cstr(), column()
    rows: list[tuple[str, float, float | None]] = []
    for solver, targets in (("rti", (0.4, 0.4, 0.5)), ("sqp", (1.0, 1.0, 1.5))):
        for problem, target in zip(problems, targets, strict=True):
            rows.append((f"{solver} on {problem.name}, × yardstick", over_yardstick(problem, solver=solver), target))
    with patch.dict(os.environ, MHE_COMPILE="0"):
        # NumPy is the readable reference, and the extra `compiler` is the remedy for its speed.
        rows += [
            (f"rti on {p.name}, no compiler, × yardstick", over_yardstick(p, solver="rti"), None) for p in problems
        ]
    for solver in ("rti", "sqp"):
        ratio = over_yardstick(tank, solver=solver, bounds={"x_0": (0, 0.82)})
        rows.append((f"{solver} on cstr with a bound that is always active, × yardstick", ratio, None))
    rows += [(f"rti on {p.name}, p99 over median", tail(p), 3) for p in (tank, large)]
    bounded, median = bounded_samples(small)
    for label, value in (("median", np.median(bounded)), ("p99", np.percentile(bounded, 99))):
        rows.append((f"rti on batch, samples with active bounds: {label} over the median of all", value / median, None))
    update = phase(large, "rti", "update")
    rows.append(("rti on column, `update` over a sample", update / (update + phase(large, "rti", "predict")), 0.2))
    advanced = phase(large, "advanced-step", "update") / phase(large, "ipopt", "update")
    rows.append(("advanced step on column, `update` over IPOPT's", advanced, 0.05))
    for problem in problems:
        first, again = construction(problem)
        rows += [(f"construction on {problem.name}, s", first, 5), ("the same from the cache, s", again, 0.5)]
    rows += [(f"rti on {p.name}, ten times the horizon, × time", horizon_ratio(p), 12) for p in problems]
    rows.append(("memory gained over a million samples, MB", memory_growth(tank), 1))
    verdicts = ["" if target is None else "met" if value <= target else "MISSED" for _, value, target in rows]
    cells = [
        [name, float(value), target or "", verdict]
        for (name, value, target), verdict in zip(rows, verdicts, strict=True)
    ]
    show(["", "measured", "target", ""], cells)
    return "MISSED" not in verdicts
