"""Long simulated runs with bad readings: the costliest sample, recovery, wrong trust and memory.

`python -m benchmarks.soak --samples 50000` runs fewer than the million samples.
"""

import argparse
import cProfile
import pstats
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from time import thread_time
from typing import Any

import casadi as ca
import numpy as np
import psutil

import mhe
from benchmarks.problems import show
from mhe._base.checks import Array
from mhe.models import plants

SAMPLES = 1_000_000
MOST_OVER_MEDIAN = {"sqp": 500, "rti": 50}
FAR_OFF, MOST_GROWTH_MB = 10, 5
# Data are made, and a checkpoint is saved, a block at a time, so that the benchmark's own memory is flat too.
BLOCK, EPISODE, FAULT_AT = 1000, 250, 20
FAULTS = ("code", "spike", "frozen", "gap", "outage")
GROSS = ("code", "spike")
CODES = (9999.0, -9999.0, 32767.0, -999.0, 1e30)
REPEATS, RK4_STEPS, INPUT_HOLD = 3, 4, 50


@dataclass
class Plant:
    """Each input jumps about within `swing` of `u`. `process` and `sensor` are the noises' standard deviations."""

    name: str
    dt: float
    start: Sequence[float]
    u: Sequence[float]
    swing: Sequence[float]
    process: Sequence[float]
    sensor: Sequence[float]
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.model = plants.load(self.name, **self.options)

    def estimator(self, solver: Any) -> mhe.MHE:
        Q, R = np.diag(np.square(self.process)), np.diag(np.square(self.sensor))
        return mhe.MHE(self.model, dt=self.dt, x0=self.start, P0=100 * Q, Q=Q, R=R, solver=solver)

    def simulator(self) -> ca.Function:
        """(x, inputs, process noise) to the states after, and the states and outputs at, each period of a block."""
        model, h = self.model, self.dt / RK4_STEPS
        x, u, w = (ca.SX.sym("v", size) for size in (len(self.start), len(self.u), len(self.start)))
        p, end = [model.p0[name] for name in model.parameters], x
        for _ in range(RK4_STEPS):
            k = [0 * x]
            for share in (0, 0.5, 0.5, 1):
                k.append(model.dynamics(end + share * h * k[-1], [], u, p)[0])
            end = end + h / 6 * (k[1] + 2 * (k[2] + k[3]) + k[4])
        end = ca.fmax(end + w, model.limits(model.states)[0])
        return ca.Function("period", [x, u, w], [end, x, model.output(x, [], u, p)]).mapaccum(BLOCK)


def four_plants() -> list[Plant]:
    vusse = [2.14, 1.09, 114.19, 112.91]
    return [
        Plant("cstr", 0.05, [0.877, 324.5], [298], [3], [0.002, 0.1], [0.5]),
        Plant("batch-reactor", 0.25, [0.02, 0.2, 0.6], [], [], [1e-3] * 3, [0.25], {"case": 3}),
        Plant("quadruple-tank", 5, [12.3, 12.8, 1.6, 1.4], [3, 3], [1, 1], [0.02] * 4, [0.1] * 4),
        Plant("van-de-vusse", 0.005, vusse, [14.19, -1113.5], [5, 800], [0.01, 0.01, 0.1, 0.1], [0.3, 0.3]),
    ]


@dataclass
class Block:
    """Row k has the true state, its readings, and the input held for `periods[k]` after it."""

    x: Array
    y: Array
    u: Array
    periods: list[int]
    faults: list[tuple[str, int, int, int]]  # the kind, its first row, the first sound row, and the episode's end

    def take(self, estimator: mhe.MHE, k: int) -> mhe.Estimate:
        estimate = estimator.update(self.y[k])
        estimator.predict(self.u[k], None if self.periods[k] == 1 else self.periods[k] * estimator.dt)
        return estimate


def blocks(plant: Plant) -> Iterator[Block]:
    """An endless simulated log with one fault an episode. A gap has no rows, and an outage has empty ones."""
    rng, simulate, state = np.random.default_rng(0), plant.simulator(), np.array(plant.start)
    while True:
        levels = plant.u + rng.uniform(-1, 1, (BLOCK // INPUT_HOLD, len(plant.u))) * plant.swing
        u = np.repeat(levels, INPUT_HOLD, axis=0)
        noise = rng.normal(size=(BLOCK, len(state))) * plant.process
        after, x, y = (np.array(part).T for part in simulate(state, u.T, noise.T))
        state, y = after[-1], np.ascontiguousarray(y + rng.normal(size=y.shape) * plant.sensor)
        kept, faults = np.ones(BLOCK, dtype=bool), []
        for first in range(FAULT_AT, BLOCK, EPISODE):
            kind, i = FAULTS[rng.integers(len(FAULTS))], rng.integers(y.shape[1])
            longest = {"code": 5, "spike": 1, "frozen": 60, "gap": INPUT_HOLD - FAULT_AT, "outage": 100}[kind]
            rows = slice(first, first + rng.integers(1, longest + 1))
            if kind == "code":
                y[rows, i] = rng.choice(CODES)
            elif kind == "spike":
                y[rows, i] += rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3) * plant.sensor[i]
            elif kind == "frozen":
                y[rows, i] = y[first - 1, i]
            elif kind == "gap":
                kept[rows] = False
            else:
                y[rows] = np.nan
            faults.append((kind, *(int(kept[:k].sum()) for k in (first, rows.stop, first - FAULT_AT + EPISODE))))
        yield Block(x[kept], y[kept], u[kept], np.diff([*np.flatnonzero(kept), BLOCK]).tolist(), faults)


class Soak:
    """One plant under one solver. A `copy` of the estimator replays the costly samples from a checkpoint."""

    def __init__(self, plant: Plant, solver: str, checkpoint: Path) -> None:
        self.plant, self.solver, self.checkpoint = plant, solver, checkpoint
        self.estimator, self.copy = plant.estimator(solver), plant.estimator(solver)
        self.samples = self.untrusted = self.failed = self.unrepeated = self.unrecovered = 0
        self.worst = self.worst_first_time = 0.0
        self.story = ""
        self.medians: list[float] = []
        self.megabytes: list[float] = []
        self.recovery: dict[str, list[int]] = {kind: [] for kind in FAULTS}
        self.wrong = dict.fromkeys(FAULTS, 0)

    def run(self, samples: int) -> None:
        for block in blocks(self.plant):
            self.cross(block)
            self.megabytes.append(psutil.Process().memory_info().rss / 2**20)
            if self.samples >= samples:
                return

    def cross(self, block: Block) -> None:
        self.estimator.save(self.checkpoint)
        estimates, seconds = [], np.empty(len(block.y))
        for k in range(len(seconds)):
            began = thread_time()
            estimate = block.take(self.estimator, k)
            seconds[k] = thread_time() - began
            estimates.append(estimate)
        self.medians.append(float(np.median(seconds)))
        self.worst_first_time = max(self.worst_first_time, seconds.max())
        self.score(block, estimates)
        self.time_again(block, estimates, seconds)
        self.samples += len(seconds)

    def score(self, block: Block, estimates: list[mhe.Estimate]) -> None:
        history, trusted = mhe.History.of(estimates), np.array([estimate.trusted for estimate in estimates])
        near = (np.abs(history.x - block.x) <= FAR_OFF * np.sqrt(np.diagonal(history.P, 0, 1, 2))).all(axis=1)
        self.untrusted += int((~trusted).sum())
        self.failed += sum(not estimate.ok for estimate in estimates)
        for kind, first, sound, end in block.faults:
            self.wrong[kind] += int((trusted & ~near)[first:end].sum())
            recovered = np.flatnonzero((trusted & near)[sound:end])
            self.unrecovered += not recovered.size
            self.recovery[kind].append(int(recovered[0]) if recovered.size else end - sound)

    def time_again(self, block: Block, estimates: list[mhe.Estimate], seconds: Array) -> None:
        """Noise only adds time, so a sample can set a record only if each of its timings does."""
        for _ in range(REPEATS):
            if not (candidates := np.flatnonzero(seconds > self.worst)).size:
                return
            self.copy.restore(self.checkpoint)
            for k in range(candidates[-1] + 1):
                began = thread_time()
                estimate = block.take(self.copy, k)
                seconds[k] = min(seconds[k], thread_time() - began)
            self.unrepeated += not np.array_equal(estimate.x, estimates[k].x)
        if seconds[k := int(seconds.argmax())] > self.worst:
            self.worst = float(seconds[k])
            begun = [fault for fault in block.faults if fault[1] <= k + 1]
            when = f", at {k - begun[-1][1]:+} from the start of a fault ({begun[-1][0]})" if begun else ""
            self.story = (
                f"sample {self.samples + k}{when}; {estimates[k].status}; {estimates[k].iterations} iterations; "
                f"{self.stages(block, k)}"
            )

    def stages(self, block: Block, row: int) -> str:
        """The library's functions that a sample spends most time in, outermost first."""
        self.copy.restore(self.checkpoint)
        for k in range(row):
            block.take(self.copy, k)
        profile = cProfile.Profile(thread_time)
        profile.runcall(block.take, self.copy, row)
        stats = pstats.Stats(profile).stats  # type: ignore[attr-defined]
        spent = sorted(((entry[3], f"{Path(key[0]).stem}.{key[2]}") for key, entry in stats.items()), reverse=True)
        return ", ".join(f"{name} {time / spent[0][0]:.0%}" for time, name in spent[1:10] if time > spent[0][0] / 5)

    @property
    def ratio(self) -> float:
        return self.worst / float(np.median(self.medians))

    @property
    def growth(self) -> float:
        """Megabytes gained over the second half. What is built on first use has been by then."""
        return self.megabytes[-1] - self.megabytes[len(self.megabytes) // 2]

    def met(self) -> bool:
        faultless = not (self.unrepeated or any(self.wrong[kind] for kind in GROSS))
        return faultless and self.ratio <= MOST_OVER_MEDIAN[self.solver] and self.growth <= MOST_GROWTH_MB


def main(samples: int = SAMPLES) -> bool:
    costs, trust, stories, met = [], [], [], True
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", mhe.EstimationWarning)  # failed steps are counted instead
        for plant in four_plants():
            for solver, most in MOST_OVER_MEDIAN.items():
                soak, name = Soak(plant, solver, Path(folder, "checkpoint.npz")), f"{plant.name}, {solver}"
                soak.run(samples)
                median, met = float(np.median(soak.medians)), soak.met() and met
                ratios = [round(soak.ratio), most, round(soak.worst_first_time / median)]
                costs.append([name, soak.samples, 1e6 * median, *ratios, soak.unrepeated, soak.growth])
                waits = [f"{np.median(n):.0f} / {max(n)}" if n else "" for n in soak.recovery.values()]
                gross = sum(soak.wrong[kind] for kind in GROSS)
                wrong = [gross, sum(soak.wrong.values()) - gross]
                trust.append(
                    [name, *waits, soak.unrecovered, *wrong, f"{soak.untrusted / soak.samples:.1%}", soak.failed]
                )
                stories.append(f"- {name}: {soak.story}")
    ratios_header = ["costliest / median", "target", "as first timed"]
    show(["simulated run", "samples", "median, µs", *ratios_header, "replays that differ", "growth, MB"], costs)
    print("Samples from the end of a fault to a trusted and right estimate (median / most), and counts:\n")
    wrong_header = [f"trusted, over {FAR_OFF} sd off: after gross readings", "after other faults"]
    show(["simulated run", *FAULTS, "not recovered", *wrong_header, "untrusted", "failed"], trust)
    print("The costliest samples:\n", *stories, sep="\n", flush=True)
    return met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=SAMPLES, help="for each plant and solver")
    raise SystemExit(not main(parser.parse_args().samples))
