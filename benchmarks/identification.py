"""`mhe.identify` with automatic choices, beside ARX(10), a ridge ARX and N4SID, on the test set of `_records`.

Every method gets the first three quarters of a record, and runs free over the last. The figure is identify's RMSE over
the other's, as a geometric mean over the outputs. Measured records are used where MHE_DATA names their folder.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from time import perf_counter

import numpy as np
import pandas as pd
from scipy.signal import dlsim, lfilter

import mhe
from benchmarks import _arx, _records
from mhe._base.checks import Array

PLANTS = 10
# A rival that diverges on one output would make any method win, so no win counts for more than this.
BEST_RATIO = 0.5


def n4sid(y: Array, u: Array, fitted: int) -> Array:
    """nfoursid's free run from row 0. Block rows and states are chosen on the last quarter of the fitted rows."""
    from nfoursid.nfoursid import NFourSID

    def runs(rows: int, blocks: int, ranks: range) -> Iterator[Array]:
        frame = pd.DataFrame(np.hstack([y, u])[:rows])
        method = NFourSID(frame, list(frame)[: y.shape[1]], list(frame)[y.shape[1] :], blocks)
        method.subspace_identification()
        for rank in ranks:
            system = method.system_identification(rank)[0]
            yield dlsim((system.a, system.b, system.c, system.d, 1), u)[1]

    part, errors = 3 * fitted // 4, {}
    for blocks in (5, 10):
        for rank, run in enumerate(runs(part, blocks, range(1, 1 + min(10, blocks * y.shape[1]))), 1):
            errors[blocks, rank] = np.nan_to_num(np.mean((run - y)[part:fitted] ** 2), nan=np.inf)
    blocks, rank = min(errors, key=lambda key: errors[key])
    return next(runs(fitted, blocks, range(rank, rank + 1)))


def compare(y: Array, u: Array, subspace: bool) -> Array:
    """A row for each output: the RMSE of identify, ARX(10), the two ridges and N4SID."""
    fitted = 3 * len(y) // 4
    y, u = ((values - values[:fitted].mean(axis=0)) / values[:fitted].std(axis=0) for values in (y, u))
    runs = [
        mhe.identify(y[:fitted], u[:fitted]).validate(y, u, start=fitted).free_run,
        np.transpose([_arx.plain(output, u, fitted) for output in y.T]),
        np.transpose([_arx.ridge(output, u, fitted, by_free_run=True) for output in y.T]),
        np.transpose([_arx.ridge(output, u, fitted, by_free_run=False) for output in y.T]),
    ]
    # N4SID needs more columns than rows in its block matrix.
    if subspace and 3 * fitted // 4 > 20 * (1 + y.shape[1] + u.shape[1]):
        runs.append(n4sid(y, u, fitted)[fitted:])
    errors = np.nan_to_num(np.sqrt(np.mean((np.array(runs) - y[fitted:]) ** 2, axis=1)), nan=np.inf)
    return np.pad(errors.T, ((0, 0), (0, 5 - len(runs))), constant_values=np.nan)


def main(test: bool = True) -> bool:
    subspace, met = find_spec("nfoursid") is not None, True
    print("| Records | Outputs | ARX(10) | Ridge, by free run | Ridge, by one step | N4SID |\n|---|" + "---:|" * 5)
    for kind, groups in (("simulated", _records.families(test, PLANTS)), ("measured", _records.measured(test))):
        means = []
        for name, cases in groups:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", mhe.EstimationWarning)
                errors = np.vstack([compare(*case, subspace) for case in cases])
            means.append(np.log(np.maximum(errors[:, :1] / errors[:, 1:], BEST_RATIO)).mean(axis=0))
            _show(name, str(len(errors)), means[-1])
        if means:
            overall = pd.DataFrame(means).mean().to_numpy()
            _show(f"**All {kind}**", "", overall)
            met &= bool((overall[:3] <= 0).all())
    print("\nTarget: at most 1 against each ARX model, over all simulated and over all measured records.")
    if "MHE_DATA" not in os.environ:
        print("The measured records were left out; set MHE_DATA to their folder.")
    if not subspace:
        print("N4SID was left out; pip install nfoursid.")
    y, u = large(100_000, 5)
    began = perf_counter()
    found = mhe.identify(y, u)
    seconds = perf_counter() - began
    print(f"\n100,000 samples of a 5 × 5 system: {seconds:.1f} s (target: under 30 s), {found.states} states.")
    return met and seconds < 30


def large(rows: int, size: int) -> tuple[Array, Array]:
    """A random plant of 2 `size` states with 10 % sensor noise."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], (rows // 5, size)), 5, axis=0)
    poles = rng.uniform(0.5, 0.97, 2 * size)
    x = np.column_stack([lfilter([0, 1 - pole], [1, -pole], u @ rng.normal(size=size)) for pole in poles])
    y = x @ rng.normal(size=(2 * size, size))
    return y + 0.1 * y.std(axis=0) * rng.normal(size=y.shape), u


def _show(name: str, count: str, logarithms: Array) -> None:
    figures = ("–" if np.isnan(each) else f"{np.exp(each):.2f}" for each in logarithms)
    print(f"| {name} | {count} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main(test="development" not in sys.argv)
