"""Whether the gallery's estimates are as accurate as they state, and trusted, over several seeds.

python -m benchmarks.consistency [STUDY ...]; docs/gallery.md has the method and the results.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binom, chi2

import mhe
from benchmarks.problems import show
from mhe._base.checks import Array
from mhe.case_studies import (
    attitude,
    batch_reactor,
    cstr,
    distillation,
    learned,
    nmpc,
    pendulum,
    reactor_network,
    sensor_network,
)
from mhe.case_studies._contest import Case
from mhe.models.simulation import Simulation

# Two dozen bands are tested at once, so each is wide enough to keep a chance miss rare.
TAILS = np.array([0.005, 0.995])
WITHIN, TRUSTED = 0.9545, 0.99
SEEDS, LARGE_SEEDS = 20, 8
# Misses that are shown but do not count. A prior that is far off ought to raise a doubt. The NMPC's plant has no
# process noise, and its tuning has some to cover a wrong model.
POOR_PRIORS = ("batch-reactor", "pendulum-poor", "attitude-far")
ON_PURPOSE = {**dict.fromkeys(POOR_PRIORS, ("trusted",)), "nmpc": ("NEES low", "2 sd high")}


@dataclass(frozen=True)
class Run:
    """One seed: MHE's history and the EKF's, each with its true states; the true unknowns; and the rows to score."""

    histories: tuple[tuple[mhe.History, Array], ...]
    unknowns: Any
    rows: Any


class Scores(NamedTuple):
    """One estimator on one seed."""

    states: int
    nees: Array  # of the states, per variable, in each scored row
    singly: float  # their mean (error / sd)², which ignores their correlations
    unknowns: Array  # (error / sd)², for each unknown and scored row
    trusted: float  # the share of all rows


def both(truth: Simulation, tuning: dict[str, Any], skip: int, **options: Any) -> Run:
    estimators = mhe.MHE(truth.model, **tuning, **options), mhe.EKF(truth.model, **tuning)
    return Run(tuple((each.run(truth.y, truth.u), truth.x) for each in estimators), truth, slice(skip, None))


def batch(**options: Any) -> Iterator[Run]:
    for seed in range(SEEDS):
        yield both(batch_reactor.simulate(120, seed), batch_reactor.TUNING, batch_reactor.SETTLING, **options)


def tank(scenario: Any, **options: Any) -> Iterator[Run]:
    tuning, _ = cstr.tuned(scenario)
    return (both(scenario(300, seed)[0], tuning, cstr.SKIP, **options) for seed in range(SEEDS))


def column(**options: Any) -> Iterator[Run]:
    tuning = distillation.arguments()
    for seed in range(LARGE_SEEDS):
        truth = distillation.simulate(200, seed)
        late = distillation.replay_late(mhe.MHE(**tuning, horizon=distillation.LAB_DELAY, **options), truth)
        without_lab = mhe.EKF(**tuning).run(distillation.logged(truth, None), truth.u)
        yield Run(((late, truth.x), (without_lab, truth.x)), truth, slice(40, None))


def loop(**options: Any) -> Iterator[Run]:
    model, hold = nmpc.cstr.build(), 80
    control, setpoints = nmpc.controller(model), np.repeat(nmpc.SETPOINTS, hold)
    needed = np.repeat([nmpc.equivalent_disturbance(model, level) for level in nmpc.SETPOINTS], hold)
    for seed in range(LARGE_SEEDS):
        kinds = partial(mhe.MHE, **{"solver": "rti", **options}), mhe.EKF
        estimators = (kind(model, estimate=nmpc.OFFSET, **nmpc.TUNING) for kind in kinds)
        histories = tuple(nmpc.close_loop(each, control, setpoints, seed)[:2] for each in estimators)
        # The disturbance has a true value only at a steady state.
        yield Run(histories, {"Tc_disturbance": needed}, np.arange(len(setpoints)) % hold >= hold // 2)


def large(name: str, **options: Any) -> Iterator[Run]:
    for seed in range(LARGE_SEEDS):
        setup = import_module(f"mhe.case_studies.{name}").setup(seed=seed)
        histories = setup.run(setup.build_mhe(**options)), setup.run(setup.build_ekf(), "restamped")
        yield Run(tuple((h, setup.truth.x) for h in histories), setup.truth, slice(len(setup.truth.t) // 4, None))


def train(**options: Any) -> Iterator[Run]:
    tuning = mhe.PartitionedMHE(reactor_network.units(), dt=reactor_network.DT).tuning
    for seed in range(SEEDS):
        yield both(reactor_network.simulate(200, seed), tuning, reactor_network.SKIP, **options)


def levels(**options: Any) -> Iterator[Run]:
    for seed in range(SEEDS):
        yield both(sensor_network.simulate(200, seed), sensor_network.TUNING, sensor_network.SKIP, horizon=5, **options)


def igniting(**options: Any) -> Iterator[Run]:
    return (both(learned.simulate(500, seed, ignite=True), learned.TUNING, 10, **options) for seed in range(SEEDS))


def contested(case: Case, **options: Any) -> Iterator[Run]:
    for seed in range(SEEDS):
        truth, y, u = case.simulate(seed)
        estimators = mhe.MHE(**case.tuning, **options), mhe.EKF(**case.tuning)
        yield Run(tuple((each.run(y, u), truth.x) for each in estimators), truth, slice(case.skip, None))


# Each takes MHE's options, so that a miss can be run again with another solver or objective.
STUDIES: dict[str, Callable[..., Iterator[Run]]] = {
    "batch-reactor": batch,
    "cstr-ignition": partial(tank, cstr.exothermic),
    "cstr-van-de-vusse": partial(tank, cstr.side_reactions),
    "distillation": column,
    "nmpc": loop,
    **{
        name.replace("_", "-"): partial(large, name)
        for name in ("smb", "side_rectifier", "tennessee_eastman", "ldpe", "air_separation")
    },
    "reactor-network": train,
    "sensor-network": levels,
    "learned": igniting,
    "pendulum-fair": partial(contested, pendulum.case(0.9, 0.1)),
    "pendulum-poor": partial(contested, pendulum.case(2, 1)),
    "attitude-near": partial(contested, attitude.case(np.radians(10))),
    "attitude-far": partial(contested, attitude.case(np.radians(170))),
}


def scored(run: Run, history: mhe.History, x: Array) -> Scores:
    P = history.P[run.rows]
    spread = np.sqrt(np.diagonal(P, 0, 1, 2))
    standard = (history.x - x)[run.rows] / spread
    values, vectors = np.linalg.eigh(P / spread[:, :, None] / spread[:, None])
    # As in `score`, directions that are certain to within rounding do not count.
    nees = np.nanmean(np.einsum("ki,kij->kj", standard, vectors) ** 2 / np.where(values > 1e-10, values, np.nan), 1)
    unknowns = [((history[name] - run.unknowns[name]) / history.sd(name))[run.rows] ** 2 for name in history.p]
    return Scores(x.shape[1], nees, np.mean(standard**2), np.reshape(unknowns, (-1, len(nees))), history.trusted.mean())


def independent(series: Array) -> float:
    """How many independent values the rows of `series` are worth, by their autocorrelation up to its first zero."""
    # About the mean of all rows, so that an error which lasts a whole run counts as correlation.
    centred, length = series - series.mean(), series.shape[1]
    sums = np.array([np.sum(centred[:, lag:] * centred[:, : length - lag]) for lag in range(length)])
    return float(series.size / (2 * np.sum(sums * np.cumprod(sums > 0)) / sums[0] - 1))


def judge(scores: list[Scores]) -> tuple[list[str], list[str]]:
    """The table's cells for one estimator over all seeds, and the targets that it misses."""
    states, nees, singly, unknowns, trusted = map(np.array, zip(*scores, strict=True))
    # Only the correlation comes from the data, not the variance, so wild errors cannot widen the band.
    freedom = states[0] * independent(nees)
    low, high = chi2.ppf(TAILS, freedom) / freedom
    met = {"NEES low": nees.mean() >= low, "NEES high": nees.mean() <= high, "trusted": trusted.mean() >= TRUSTED}
    cells = [f"{nees.mean():.3f}", f"{low:.3f} to {high:.3f}", f"{singly.mean():.2f}", "", ""]
    if unknowns.size:
        count, share = round(independent(unknowns.reshape(-1, nees.shape[1]))), np.mean(unknowns < 4)
        low, high = binom.ppf(TAILS, count, WITHIN) / count
        met |= {"2 sd low": share >= low, "2 sd high": share <= high}
        cells[-2:] = f"{100 * share:.1f}", f"{100 * low:.0f} to {100 * high:.0f}"
    return [*cells, f"{100 * trusted.mean():.1f}"], [target for target, good in met.items() if not good]


def main() -> bool:
    rows, missed = [], False
    for name in sys.argv[1:] or STUDIES:
        # Each run is scored at once, since a large plant's covariances would fill the memory.
        seeds = [[scored(run, *each) for each in run.histories] for run in STUDIES[name]()]
        for i, estimator in enumerate(("MHE", "EKF")):
            cells, misses = judge([scores[i] for scores in seeds])
            excused = ON_PURPOSE.get(name, ())
            verdict = ", ".join(miss + " (on purpose)" * (miss in excused) for miss in misses)
            rows.append([name, len(seeds), estimator, *cells, verdict])
            missed |= estimator == "MHE" and any(miss not in excused for miss in misses)
    figures = ["NEES", "band", "state by state", "within 2 sd, %", "band", "trusted, %"]
    show(["study", "seeds", "estimator", *figures, "misses"], rows)
    return not missed


if __name__ == "__main__":
    sys.exit(not main())
