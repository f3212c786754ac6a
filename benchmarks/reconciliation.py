"""Reconcile simulated networks of 10,000 streams: the time for the estimates and the global test."""

import time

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


if __name__ == "__main__":
    raise SystemExit(not main())
