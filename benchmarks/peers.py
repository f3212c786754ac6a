"""Time and accuracy beside other tools, on the same simulated data and tuning."""

import os
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks import _peers
from benchmarks.problems import Problem, batch, column, cstr, replay, show
from mhe._base.checks import Array

SEEDS = 3


def contenders(problem: Problem, y: Array) -> dict[str, tuple[Array, Any]]:
    """Each tool's estimates and seconds a sample."""
    results: dict[str, tuple[Array, Any]] = {"filterpy EKF (the yardstick)": problem.yardstick(y)}
    for solver in ("rti", "sqp", "advanced-step", "ipopt"):
        results[f"**mhe** {solver}"] = replay(problem.estimator(solver=solver), y, problem.u)
    for name, solver in {"RTI": "SQP_RTI", "SQP": "SQP"}.items() if "ACADOS_PYTHON" in os.environ else ():
        estimates, seconds, inside = _peers.acados(problem, y, solver)
        results[f"acados 0.2 {name}"], results[f"acados 0.2 {name}, inside C alone"] = (
            (estimates, seconds),
            (estimates, inside),
        )
    for solver in ("fatrop", "ipopt"):
        results[f"CasADi by hand, {solver}"] = _peers.by_hand(problem, y, solver)
    if find_spec("do_mpc"):
        # It announces the optional parts that are not installed, and uses what CasADi has deprecated.
        with warnings.catch_warnings(action="ignore"):
            results["do-mpc"] = _peers.do_mpc(problem, y)
    return results


def main() -> bool:
    problems = [batch(), cstr(), column()]
    times: dict[str, Array] = {}
    errors: dict[str, Array] = {}
    for i, problem in enumerate(problems):
        for seed in range(SEEDS):
            truth, y = problem.simulate(seed)
            for name, (estimates, seconds) in contenders(problem, y).items():
                times.setdefault(name, np.zeros((3, SEEDS)))[i, seed] = 1e3 * np.median(seconds)
                errors.setdefault(name, np.zeros((3, SEEDS)))[i, seed] = np.mean(
                    (estimates - truth)[len(y) // 2 :] ** 2
                )
    medians = {name: np.median(values, axis=1) for name, values in times.items()}
    yardstick = next(iter(medians.values()))
    header = ["", *(f"{p.name}, ms" for p in problems), "× yardstick", *(f"{p.name}, RMSE" for p in problems)]
    rows = [
        [name, *ms, ", ".join(f"{ratio:.3g}" for ratio in ms / yardstick), *np.sqrt(errors[name].mean(axis=1))]
        for name, ms in medians.items()
    ]
    show(header, rows)
    if "ACADOS_PYTHON" not in os.environ:
        print("acados was left out: set ACADOS_PYTHON to an interpreter that has comma-deps-acados and SciPy.")
    if not find_spec("do_mpc"):
        print("do-mpc was left out: it is not installed.")
    peers = [ms for name, ms in medians.items() if "mhe" not in name]
    return bool((medians["**mhe** rti"] < np.min(peers, axis=0)).all())
