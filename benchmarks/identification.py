"""`mhe.identify` with automatic choices, beside an unreduced least-squares ARX(10) and N4SID.

Every method gets the first two thirds of a record, centred and scaled, and runs free over all of it from the mean.
The figure is the RMSE on the last third. Measured records are used where MHE_DATA names their folder.
"""

import os
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from scipy.signal import dlsim, lfilter

import mhe
from mhe._base.checks import Array
from mhe.files.tables import read_table

# The file, and the positions of its inputs and outputs.
MEASURED = {
    "glass furnace": ("daisy/glassfurnace.dat", [2, 3, 4], [5, 6, 7, 8, 9, 10]),
    "dryer": ("daisy/dryer2.dat", [2, 3, 4], [5, 6, 7]),
    "lab, steps at 1 s": ("tclab/apm_steps_1s.txt", [2, 3], [4, 5]),
    "lab, steps at 3 s": ("tclab/apm_mhe_matlab_3s.txt", [2, 3], [4, 5]),
    "lab, sine": ("tclab/dowling_sine.csv", [4], [2, 3]),
}


def simulated(rows: int, size: int, seed: int, apart: float = 1.0) -> tuple[Array, Array]:
    """A random plant of 2 `size` states with 10 % sensor noise. Its inputs share all but `apart` of their moves."""
    rng = np.random.default_rng(seed)
    moves = np.repeat(rng.choice([-1.0, 1.0], (rows // 5 + 1, size + 1)), 5, axis=0)[:rows]
    u = apart * moves[:, 1:] + (1 - apart) * moves[:, :1]
    poles = rng.uniform(0.5, 0.97, 2 * size)
    x = np.column_stack([lfilter([0, 1 - pole], [1, -pole], u @ rng.normal(size=size)) for pole in poles])
    y = x @ rng.normal(size=(2 * size, size))
    return y + 0.1 * y.std(axis=0) * rng.normal(size=y.shape), u


def records() -> Iterator[tuple[str, list[tuple[Array, Array]]]]:
    yield "simulated 3 × 3, 1,200 rows, 3 seeds", [simulated(1200, 3, seed) for seed in range(3)]
    yield "the same, 240 rows, collinear inputs", [simulated(240, 3, seed, apart=0.05) for seed in range(3)]
    for name, (file, inputs, outputs) in MEASURED.items() if "MHE_DATA" in os.environ else ():
        values = read_table(Path(os.environ["MHE_DATA"]) / file, outputs + inputs, time=False).values
        yield name, [(values[:, : len(outputs)], values[:, len(outputs) :])]


def arx(y: Array, u: Array, fitted: int, constant: bool, order: int = 10) -> Array:
    """The free run of one least-squares ARX model an output, with or without a constant term."""
    runs, rows = [], np.arange(order, fitted)
    for output in y.T:
        signals = np.column_stack([output, u])
        X = np.hstack([*(signals[rows - lag] for lag in range(1, order + 1)), np.full((len(rows), 1), float(constant))])
        theta = np.linalg.lstsq(X, output[rows])[0]
        a, *b = theta[:-1].reshape(order, -1).T
        forcing = sum(lfilter([0, *taps], 1, column) for taps, column in zip(b, u.T, strict=True))
        runs.append(lfilter([1], [1, *-a], forcing + theta[-1] * (np.arange(len(u)) > 0)))
    return np.column_stack(runs)


def n4sid(y: Array, u: Array, fitted: int) -> tuple[Array, int]:
    """nfoursid's free run and states. Block rows and states are chosen on the last quarter of the fitted rows."""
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
        for rank, run in enumerate(runs(part, blocks, range(1, 11)), 1):
            errors[blocks, rank] = np.nan_to_num(np.mean((run - y)[part:fitted] ** 2), nan=np.inf)
    blocks, rank = min(errors, key=lambda key: errors[key])
    return next(runs(fitted, blocks, range(rank, rank + 1))), rank


def compare(y: Array, u: Array, subspace: bool) -> list[float]:
    """The RMSE and states of identify, the RMSE of both ARX(10), and the RMSE and states of N4SID."""
    fitted = 2 * len(y) // 3
    y, u = ((values - values[:fitted].mean(axis=0)) / values[:fitted].std(axis=0) for values in (y, u))
    found, plain = mhe.identify(y[:fitted], u[:fitted]), arx(y, u, fitted, constant=False)
    # An output on which the baseline diverges would make any method win, so it is left out for all.
    fair = np.abs(plain).max(axis=0) < 100

    def rmse(run: Array) -> float:
        return float(np.sqrt(np.mean((run - y)[fitted:, fair] ** 2)))

    run, rank = n4sid(y, u, fitted) if subspace else (np.nan * y, 0)
    return [rmse(found.simulate(u)), found.states, rmse(plain), rmse(arx(y, u, fitted, True)), rmse(run), rank]


def main() -> bool:
    subspace, met = find_spec("nfoursid") is not None, True
    print("| Record | identify | States | ARX(10) | States | ARX(10) with a constant | N4SID | States | Met |")
    print("|---|" + "---:|" * 7 + "---|")
    for name, cases in records():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", mhe.EstimationWarning)
            ours, states, plain, constant, other, rank = np.mean([compare(*case, subspace) for case in cases], axis=0)
        full = 10 * cases[0][0].shape[1]
        good = bool(ours <= 1.05 * plain and states <= 2 * full / 3)
        met &= good
        others = f"{other:.3g} | {rank:.2g}" if subspace else "– | –"
        figures = f"{ours:.3f} | {states:.2g} | {plain:.3f} | {full} | {constant:.3f} | {others}"
        print(f"| {name} | {figures} | {'yes' if good else 'no'} |", flush=True)
    print("\nTarget: within 5 % of ARX(10), or better, with at most two thirds of its states.")
    if "MHE_DATA" not in os.environ:
        print("The measured records were left out; set MHE_DATA to their folder.")
    if not subspace:
        print("N4SID was left out; pip install nfoursid.")
    y, u = simulated(100_000, 5, 0)
    began = perf_counter()
    found = mhe.identify(y, u)
    seconds = perf_counter() - began
    print(f"\n100,000 samples of a 5 × 5 system: {seconds:.1f} s (target: under 30 s), {found.states} states.")
    return met and seconds < 30
