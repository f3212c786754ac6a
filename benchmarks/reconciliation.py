"""Reconcile simulated networks of 10,000 streams: the time for the estimates and the global test.

With a JSON file of a network's "A", "true" flows and "sd" as its argument, measure false alarms and power instead.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import mhe

STREAMS = 10_000
TARGET = 2.0  # seconds
SHAPES = ("chain", "tree", "plant", "grid", "random", "hubs")


def network(shape: str, streams: int, rng: np.random.Generator) -> sparse.csr_array:
    """The balances (units, streams) of a network. Unit 0, which has no balance, is the world outside."""
    units = {"chain": streams, "tree": streams // 3}.get(shape, streams // 2)
    own = np.arange(1, units)
    extra = streams - len(own)
    if shape == "chain":
        source, sink = np.append(own - 1, units - 1), np.append(own, 0)
    elif shape == "tree":  # a distribution network with offtakes
        source, sink = np.append((own - 1) // 2, rng.integers(1, units, extra)), np.append(own, np.zeros(extra, int))
    elif shape == "grid":
        start = np.arange(extra) % units
        source, sink = np.append(own - 1, start), np.append(own, (start + int(units**0.5)) % units)
    elif shape == "plant":  # recycles and bypasses nearby, and one stream in ten to anywhere
        start = rng.integers(0, units, extra)
        reach = np.where(rng.random(extra) < 0.1, rng.integers(1, units, extra), rng.integers(1, 30, extra))
        source, sink = np.append(own - 1, start), np.append(own, (start + reach) % units)
    else:  # any unit to any other, which is the hardest to factorise; or to one of a few headers
        start = rng.integers(0, units, extra)
        end = rng.integers(0, units if shape == "random" else 20, extra)
        source, sink = np.append(own - 1, start), np.append(own, np.where(end == start, (end + 1) % units, end))
    each = np.arange(streams)
    signs = np.repeat([1.0, -1.0], streams)
    return sparse.csr_array((signs, (np.append(sink, source), np.append(each, each))), (units, streams))[1:]


def with_envelopes(balances: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    """Add balances that follow from the rest: one round the whole plant, and one round each of some runs of units."""
    units = balances.shape[0]
    starts = rng.integers(0, units - 5, units // 20)
    members = (np.repeat(np.arange(len(starts)), 5), (starts[:, None] + np.arange(5)).ravel())
    runs = sparse.csr_array((np.ones(5 * len(starts)), members), (len(starts), units))
    return sparse.vstack([balances, runs @ balances, sparse.csr_array(np.ones((1, units))) @ balances], format="csr")


def main() -> bool:
    print("| Network | Balances | Unmeasured | Degrees of freedom | χ² a degree | Seconds | Target |")
    print("|---|---|---|---|---|---|---|")
    mhe.reconcile([[1, -1]], [1, 1], sd=1)  # loads the modules
    met = True
    for shape in SHAPES:
        for awkward in (False, True):
            rng = np.random.default_rng(0)
            balances = network(shape, STREAMS, rng)
            # The balances are linear, so the work and χ² are the same for any true flows: take them as zero.
            sd = 10 ** rng.uniform(-1, 1, STREAMS)
            readings = sd * rng.normal(size=STREAMS)
            if awkward:
                balances = with_envelopes(balances, rng)
                readings[rng.random(STREAMS) < 0.2] = np.nan
            start = time.perf_counter()
            result = mhe.reconcile(balances, readings, sd=sd)
            x, test = result.x, result.global_test
            seconds = time.perf_counter() - start
            closed = not (np.abs(balances @ x) > 1e-8).any()
            met &= seconds < TARGET and closed and abs(test.statistic - test.dof) < 5 * (2 * test.dof) ** 0.5
            name = f"{shape}, with dependent rows" if awkward else shape
            figures = f"{np.isnan(readings).sum()} | {test.dof} | {test.statistic / test.dof:.3f} | {seconds:.2f}"
            print(f"| {name} | {balances.shape[0]} | {figures} | under {TARGET:g} |")
    return met


def power(path: Path, runs: int = 2000) -> None:
    """Simulate readings with biases of random sign in meters chosen at random, and test them at the 5 % level."""
    case = json.loads(path.read_text(encoding="utf-8"))
    A, true, sd = (np.array(case.get("seen", case)[key]) for key in ("A", "true", "sd"))
    rng = np.random.default_rng(0)
    clean = (mhe.reconcile(A, rng.normal(true, sd), sd=sd) for _ in range(10 * runs))
    tests = ((r.global_test, r.measurement_test, r.nodal_test, r.likelihood_ratio_test) for r in clean)
    rates = np.mean([[not test.passed for test in four] for four in tests], axis=0)
    print("False alarms of the global, measurement, nodal and likelihood-ratio tests:", *(f"{r:.2%}" for r in rates))
    print("\n| Biased meters | Bias, sd | Global test fails | Biased meters named | Sound meters named, a run |")
    print("|---|---|---|---|---|")
    for count in (1, 3):
        for size in (3, 5, 10, 25):
            outcomes = []
            for _ in range(runs):
                readings, biased = rng.normal(true, sd), rng.choice(len(sd), count, replace=False)
                readings[biased] += size * sd[biased] * rng.choice([-1, 1], count)
                result = mhe.reconcile(A, readings, sd=sd)
                right = np.isin(biased, result.gross_errors).sum()
                outcomes.append([not result.global_test.passed, right / count, len(result.gross_errors) - right])
            failed, named, wrong = np.mean(outcomes, axis=0)
            print(f"| {count} | {size} | {100 * failed:.0f} % | {100 * named:.0f} % | {wrong:.2f} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        power(Path(sys.argv[1]))
    else:
        raise SystemExit(not main())
