"""Partitioned MHE against the centralised estimator: time as the plant grows, and error as the coupling tightens."""

import numpy as np

import mhe
from benchmarks.problems import show
from mhe.case_studies import reactor_network as train
from mhe.diagnostics.scoring import score

SIZES, SAMPLES, SEEDS = (4, 10, 30, 100), 30, 6
FLAT, CLOSE = 1.5, 1.3


def compared(
    reactors: int, samples: int, seed: int, dt: float = train.DT, analysers: bool = True
) -> tuple[dict, dict, float]:
    """The scores of the partitioned and the centralised estimator, and a node's median milliseconds a sample."""
    truth = train.simulate(samples, seed, reactors, dt)
    if not analysers:
        truth.y[:, 1::2] = np.nan
    network = mhe.PartitionedMHE(train.units(reactors), dt=dt, timing=True)
    central = mhe.MHE(network.model, **network.tuning, timing=True)
    scale = np.tile(train.SCALE, reactors + 1)
    own, exact = (
        score(e.run(truth.y, truth.u), truth.x, truth.model, skip=train.SKIP, scale=scale) for e in (network, central)
    )
    seconds = [h.timing["update"] + h.timing["predict"] for h in network.histories.values() if h.timing]
    return own, exact, 1e3 * float(np.median(seconds))


def main() -> bool:
    sizes = []
    for size in SIZES:
        own, exact, node = compared(size - 1, SAMPLES, seed=0)
        sizes.append([size, 3 * size, node, own["step_ms"], exact["step_ms"], own["rmse"] / exact["rmse"]])
    show(["units", "states", "one node (ms)", "all nodes in turn (ms)", "centralised (ms)", "RMSE ratio"], sizes)
    growth = sizes[-1][2] / sizes[0][2]
    print(
        f"A node's time at {SIZES[-1]} units is {growth:.2f} times that at {SIZES[0]}; the target is {FLAT} at most.\n"
    )
    cases = []
    for dt, analysers in ((train.DT, True), (train.DT, False), (2 * train.DT, True), (2 * train.DT, False)):
        runs = [compared(2, 200, seed, dt, analysers) for seed in range(SEEDS)]
        ratios = [own["rmse"] / exact["rmse"] for own, exact, _ in runs]
        nees = float(np.mean([own["nees"] for own, _, _ in runs]))
        cases.append([dt, "T and xB" if analysers else "T only", float(np.mean(ratios)), max(ratios), nees])
    show(["dt (h)", "sensors", "RMSE ratio, mean", "worst", "NEES"], cases)
    print(f"The target is a ratio of {CLOSE} at most, in the first row (the case study) and at every size.")
    return growth <= FLAT and max(cases[0][3], *(row[-1] for row in sizes)) <= CLOSE
