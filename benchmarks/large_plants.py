"""Set-up time, memory and speed on the large plants, and time against the number of states.

    python -m benchmarks.large_plants [NAME ...]

A NAME is one of `CASES`, or "scaling" for a plot, out/scaling.png. With no name all run, which IPOPT makes slow.
Every measurement has a process of its own, one BLAS thread, and an empty cache of compiled code.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from importlib import import_module
from itertools import islice
from math import nan
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import mhe
from benchmarks.problems import show
from mhe.estimator import detached
from mhe.models import plants

# Name: (plant, its size, the most EKF samples that an RTI sample may take).
CASES: dict[str, tuple[str, dict[str, int], float]] = {
    "tennessee-eastman": ("tennessee_eastman", {}, 2.5),
    "side-rectifier": ("side_rectifier", {}, 2.5),
    "air-separation": ("air_separation", {}, 2.5),
    "ldpe": ("ldpe", {}, 2.5),
    "smb": ("smb", {}, 2.5),
    "air-separation-1520": ("air_separation", {"stages": 190}, 3),
}
HORIZONS = (10, 5, 2, 1)
TIMED = 30  # samples: whole cycles of the moving bed's ports, of the analysers, and of RTI's renewals
REPEATS = 3  # each sample counts with its quickest, as the machine's pace drifts by more than the margins
FARTHEST = 0.1  # standard deviations from the textbook iteration
IPOPT_SECONDS = 300  # to build its program and solve twice
SCALING_STAGES = (7, 14, 28, 56, 110, 190, 250)
ROOT = Path(__file__).parents[1]
PLOT = ROOT / "out" / "scaling.png"


class Timed:
    """A solver, and the seconds of its last solve."""

    def __init__(self, solver: Any) -> None:
        self.solver, self.seconds = solver, nan

    def solve(self, kernel: Any) -> mhe.Outcome:
        began = perf_counter()
        outcome = self.solver.solve(kernel)
        self.seconds = perf_counter() - began
        return outcome


def measure(plant: str, size: dict[str, int], horizon: int, ipopt: bool) -> None:
    """Print the figures as lines of JSON, so that those of RTI outlive an IPOPT that has to be stopped."""
    setup = import_module(f"mhe.case_studies.{plant}").setup(samples=horizon + TIMED + 2, **size)
    truth, full = setup.truth, horizon + 1
    began = perf_counter()
    plants.load(plant, **size)
    estimator = setup.build_mhe(horizon=horizon)
    start, rows = detached(estimator._snapshot()), setup.replay(estimator)
    estimates = [e.mean.copy() for e in islice(rows, 2)]
    figures = {"setup": perf_counter() - began, "states": len(truth.model.states), "horizon": horizon}
    figures["equations"] = len(truth.model.states) + len(truth.model.algebraics)
    estimates += [e.mean.copy() for e in islice(rows, full - 2 + TIMED)]
    figures["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    ekf, filtered, runs = setup.build_ekf(), [], []
    ekf_start = detached(ekf._snapshot())
    for _ in range(REPEATS):
        ekf._resume(ekf_start)
        estimator._resume(start)
        filtered.append(_timed(islice(setup.replay(ekf, "restamped"), full + TIMED)))
        runs.append(_timed(islice(setup.replay(estimator), full + TIMED)))
    ok, update, sample = np.min(runs, axis=0)
    figures |= {"failed": (1 - ok).sum(), "slowest": sample[2:].max(), "ekf": np.min(filtered, axis=0)[2, full:].mean()}
    figures |= {"update": update[full:].mean(), "rti": sample[full:].mean()}
    textbook = setup.replay(setup.build_mhe(horizon=horizon, solver=mhe.RTI(tolerance=0)))
    pairs = zip(estimates, textbook, strict=False)
    figures["off"] = max(np.abs((mean - e.mean) / np.sqrt(e.cov.diagonal())).max() for mean, e in pairs)
    print(json.dumps(figures), flush=True)
    if ipopt:
        estimator.predict(truth.u[-2])
        print(json.dumps(_against_ipopt(estimator, truth.y[-1], truth.u[-1])), flush=True)


def _timed(estimates: Iterable[Any]) -> Any:
    """Three rows: whether each step succeeded, and the seconds of its `update` and of its sample."""
    rows, began = [], perf_counter()
    for e in estimates:
        rows.append((e.ok, e.timing["update"], perf_counter() - began))
        began = perf_counter()
    return np.array(rows).T


def _against_ipopt(estimator: mhe.MHE, y: Any, u: Any) -> dict[str, float]:
    """Solve one window both ways. Only IPOPT's second solve counts, as the first builds its program."""
    rti, ipopt = estimator.solver, Timed(mhe.IPOPT())
    with tempfile.TemporaryDirectory() as folder:
        estimator.save(Path(folder) / "window")
        fast = estimator.update(y, u)
        estimator._engine = None  # it would take the update itself, whatever the solver
        for _ in range(2):
            estimator.solver = rti
            estimator.restore(Path(folder) / "window")
            estimator.solver = ipopt
            exact = estimator.update(y, u)
            if not exact.ok:
                return {}
    spread = np.sqrt(exact.cov.diagonal())
    return {"ipopt": ipopt.seconds, "gap": np.sqrt(np.mean(((fast.mean - exact.mean) / spread)[spread > 0] ** 2))}


def _in_new_process(plant: str, size: dict[str, int], horizon: int, ipopt: bool) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.large_plants", "--measure", json.dumps([plant, size, horizon, ipopt])]
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, **threads, "MHE_CACHE": cache, "TMPDIR": cache}
        # Unbuffered, so that reading the first line leaves the second for `communicate`.
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=ROOT, bufsize=0) as child:
            first = child.stdout.readline() if child.stdout else b""
            try:
                second = child.communicate(timeout=IPOPT_SECONDS)[0]
            except subprocess.TimeoutExpired:
                child.kill()
                second = b""
    if not first:
        raise RuntimeError(f"measuring {plant} ended with exit status {child.returncode}")
    return json.loads(first) | json.loads(second or "{}")


def _case(name: str) -> tuple[dict[str, float], dict[str, float]]:
    """The figures at horizon 10, and those at the longest horizon that IPOPT can do."""
    plant, size, _ = CASES[name]
    runs = []
    for horizon in HORIZONS:
        runs.append(_in_new_process(plant, size, horizon, ipopt=True))
        if "ipopt" in runs[-1]:
            break
    return runs[0], runs[-1]


def _table(names: Sequence[str]) -> tuple[bool, dict[str, dict[str, float]]]:
    met, results, rows = True, {}, []
    for name in names:
        own, both = _case(name)
        limit, ipopt = CASES[name][2], both.get("ipopt", nan)
        targets = {
            "a step failed": not own["failed"],
            "set-up": own["setup"] < 60,
            "memory": own["memory"] < 2e9,
            "RTI sample": own["rti"] <= limit * own["ekf"],
            "from the textbook": own["off"] <= FARTHEST,
            "RTI update": own["update"] <= own["ekf"],
            "IPOPT ÷ RTI": ipopt >= 5 * both["rti"],
        }
        cells = [
            name,
            f"{own['states']} ({own['equations']})",
            f"{own['setup']:.1f}",
            f"{own['memory'] / 1e9:.2f}",
            f"{1e3 * own['rti']:.0f}",
            f"{own['rti'] / own['ekf']:.1f} (≤ {limit})",
            f"{own['off']:.2f}",
            f"{1e3 * own['slowest']:.0f}",
            f"{1e3 * own['update']:.1f}",
            f"{1e3 * own['ekf']:.1f}",
            f"{1e3 * ipopt:.0f}",
            str(both["horizon"]) if "ipopt" in both else "none",
            f"{ipopt / both['rti']:.0f}",
            f"{both.get('gap', nan):.1g}",
            ", ".join(target for target, reached in targets.items() if not reached) or "none",
        ]
        rows.append(cells)
        met, results[name] = met and all(targets.values()), own
    header = ["plant", "states (equations)", "set-up, s (< 60)", "memory, GB (< 2)", "RTI sample, ms", "in EKF samples"]
    header += [f"from the textbook iteration, sd (≤ {FARTHEST})", "slowest, ms"]
    header += ["RTI update, ms", "EKF sample, ms (≥ RTI update)", "IPOPT solve, ms", "at horizon", "IPOPT ÷ RTI (≥ 5)"]
    show([*header, "RTI from IPOPT, sd", "missed"], rows)
    print(
        f"RTI and the EKF are means over {TIMED} samples, each the quickest of {REPEATS}, with a full window of "
        f"{HORIZONS[0]} intervals. A sample is "
        "`predict` and `update`, late readings included; the slowest also counts those while the window fills. "
        "Set-up is building the model and the estimator, and the "
        "first two samples. Memory is the process's peak before IPOPT starts. IPOPT's time is its solve alone, set "
        f"against a whole RTI sample at the longest horizon of {HORIZONS} at which it builds and solves twice in "
        f"{IPOPT_SECONDS} s. The last figure is the RMS distance between the two estimates.\n"
    )
    return met, results


def _scaling(others: dict[str, dict[str, float]]) -> bool:
    from mhe._base import plots

    curves = {"rti": "RTI sample", "update": "RTI update", "ekf": "EKF sample"}
    runs = [_in_new_process("air_separation", {"stages": n}, HORIZONS[0], ipopt=False) for n in SCALING_STAGES]
    header = ["air separation: states", *(f"{label}, ms" for label in curves.values())]
    show(header, [[run["states"], *(f"{1e3 * run[key]:.1f}" for key in curves)] for run in runs])
    figure, (axis,) = plots.panels(
        ["seconds"], f"states (lines: air separation of growing size, horizon {HORIZONS[0]})"
    )
    for key, label in curves.items():
        axis.loglog([run["states"] for run in runs], [run[key] for run in runs], "o-", markersize=4, label=label)
    for name, run in others.items():
        if "ipopt" in run:
            axis.plot(run["states"], run["ipopt"], "x", color="C3", label="IPOPT solve")
        if not name.startswith("air-separation"):
            axis.plot(run["states"], run["rti"], "s", color="C0", fillstyle="none")
            axis.annotate(name, (run["states"], run["rti"]), (0, 6), textcoords="offset points", ha="center", size=8)
    ticks = [40, 100, 200, 400, 800, 1500]
    axis.set_xticks(ticks, map(str, ticks))
    plots.legend(figure)
    PLOT.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PLOT, dpi=110)
    return not any(run["failed"] for run in runs)


def main(names: Sequence[str] = ()) -> bool:
    """Run the named parts, or all. Return whether every target was met."""
    known = [*CASES, "scaling"]
    names = [name.replace("_", "-") for name in names] or known
    for name in names:
        if name not in known:
            raise SystemExit(f"{name!r} is not one of {', '.join(known)}")
    cases = [name for name in names if name in CASES]
    met, results = _table(cases) if cases else (True, {})
    return (_scaling(results) if "scaling" in names else True) and met


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*json.loads(sys.argv[2]))
    else:
        sys.exit(not main(sys.argv[1:]))
