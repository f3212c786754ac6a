"""Records to identify models from: a development set, and a test set that no choice in `mhe.identify` was tuned on.

Whoever changes the automatic choices should work on the first (`python -m benchmarks.identification development`), and
run the second once.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mhe._base.checks import Array
from mhe.files.tables import read_table

Record = tuple[Array, Array]


class Family(NamedTuple):
    """Random plants with two outputs. Times are in rows, and noise levels are shares of an output's response."""

    rows: int = 600
    inputs: int = 2
    lags: tuple[float, float] = (2, 15)
    delays: tuple[int, int] = (0, 1)
    hold: int = 6
    noise: float = 0.1
    upsets: float = 0.05
    drift: float = 0.0
    shared: float = 0.0
    idle: int = 0
    wandering: bool = False
    feedback: bool = False
    ringing: bool = False
    bend: float = 0.0
    resolution: float = 0.0


DEVELOPMENT = {
    "long and clean": Family(rows=1500),
    "short": Family(rows=120, inputs=3, noise=0.2, upsets=0.1),
    "noisy": Family(rows=400, noise=0.6, upsets=0.3),
    "collinear": Family(rows=240, inputs=4, shared=0.9, noise=0.2),
    "closed loop": Family(feedback=True, upsets=0.3, hold=15),
    "slow": Family(lags=(30, 100), hold=30, noise=0.05),
    "delayed": Family(delays=(3, 14)),
    "routine operation": Family(rows=260, inputs=8, idle=4, shared=0.4, wandering=True, noise=0.3, drift=0.4),
    "nonlinear": Family(rows=500, hold=15, bend=0.3, noise=0.03),
}
# The same kinds with other plants, and four kinds that the development set lacks.
TEST = DEVELOPMENT | {
    "ringing": Family(rows=400, ringing=True, hold=3, noise=0.2),
    "coarse sensor": Family(rows=300, lags=(8, 40), hold=20, noise=0.02, resolution=0.4),
    "drifting": Family(drift=0.5),
    "short, noisy and delayed": Family(rows=180, delays=(2, 7), noise=0.4, upsets=0.2),
}


def simulated(family: Family, seed: int) -> tuple[Array, Array, Array]:
    """The readings, the inputs, and the plant's response to those inputs alone."""
    rng, lead = np.random.default_rng(seed), 100
    rows = lead + family.rows

    def coloured(pole: float, columns: int) -> Array:
        return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=(rows, columns)), axis=0)

    def moves(columns: int) -> Array:
        if family.wandering:
            return coloured(0.9, columns)
        steps = np.cumsum(rng.random((rows, columns)) < 1 / family.hold, axis=0)
        return np.take_along_axis(rng.uniform(-1.7, 1.7, (rows + 1, columns)), steps, axis=0)

    def impulse() -> Array:
        slow = np.exp(-1 / rng.uniform(*family.lags))
        fast, turn = slow ** rng.uniform(1.5, 10), rng.uniform(0.2, 1.2)
        a = [1, -2 * slow * np.cos(turn), slow**2] if family.ringing else np.poly([slow, fast])
        return lfilter([np.sum(a)], a, np.eye(1, rows, 1 + rng.integers(*family.delays, endpoint=True))[0])

    u = (1 - family.shared) * moves(family.inputs) + family.shared * moves(1)
    gains = rng.normal(size=(2, family.inputs)) * (np.arange(family.inputs) >= family.idle)
    if family.feedback:
        gains = np.eye(2) + 0.3 * np.tanh(gains) * (1 - np.eye(2))
    pulses = gains[..., None] * np.array([[impulse() for _ in range(family.inputs)] for _ in range(2)])

    def response(u: Array) -> Array:
        return np.transpose([sum(np.convolve(g, x)[:rows] for g, x in zip(row, u.T, strict=True)) for row in pulses])

    size = response(u)[lead:].std(axis=0)
    errors = family.noise * coloured(0, 2) + family.upsets * coloured(0.9, 2) + family.drift * coloured(0.99, 2)
    errors *= size
    if family.feedback:
        targets, summed = u.copy(), np.zeros(2)
        for k in range(rows):
            miss = targets[k] - errors[k] - np.einsum("ijk,kj->i", pulses[..., k:0:-1], u[:k])
            summed += miss
            u[k] = 0.8 * miss + 0.04 * summed
    exact = response(u)
    exact = exact + family.bend * size * np.log(np.cosh(exact / size))
    y = exact + errors
    if family.resolution:
        y = np.round(y / (family.resolution * size)) * family.resolution * size
    return y[lead:], u[lead:], exact[lead:]


def families(test: bool, plants: int) -> Iterator[tuple[str, list[Record]]]:
    for i, (name, family) in enumerate((TEST if test else DEVELOPMENT).items()):
        yield name, [simulated(family, 2_000_000 * test + 1000 * i + seed)[:2] for seed in range(plants)]


def measured(test: bool) -> Iterator[tuple[str, list[Record]]]:
    """The records in the folder that MHE_DATA names, if it is set."""
    if "MHE_DATA" in os.environ:
        yield from (_test if test else _development)(Path(os.environ["MHE_DATA"]))


def _development(folder: Path) -> Iterator[tuple[str, list[Record]]]:
    furnace = _read(folder / "daisy/glassfurnace.dat", [5, 6, 7, 8, 9, 10], [2, 3, 4])
    dryer = _read(folder / "daisy/dryer2.dat", [5, 6, 7], [2, 3, 4])
    yield "glass furnace", [furnace]
    yield "glass furnace, pieces", _pieces(furnace, 240)
    yield "dryer", [dryer]
    yield "dryer, pieces", _pieces(dryer, 210)
    yield "power plant", [_read(folder / "daisy/powerplant.dat", [7, 8, 9], [2, 3, 4, 5, 6])]
    yield "lab, steps at 1 s", [_read(folder / "tclab/apm_steps_1s.txt", [4, 5], [2, 3])]
    yield "lab, steps at 3 s", [_read(folder / "tclab/apm_mhe_matlab_3s.txt", [4, 5], [2, 3])]
    yield "lab, sine", [_read(folder / "tclab/dowling_sine.csv", [2, 3], [4])]
    yield "tanks, first record", [_read(folder / "cascaded_tanks/dataBenchmark.csv", [3], [1])]
    # The voltage follows the current within a row, so every method is given the current a row early.
    for name, rows in (("US06", 600), ("Cycle_1", 1200)):
        voltage, current = _read(folder / f"battery/{name}.csv", [3], [2])
        yield f"battery {name}, pieces", _pieces((voltage[:-1], current[1:]), rows)[:7]
    yield "wastewater solids, pieces", _pieces(_wastewater(folder, ["TSS_efflRBT", "CODsol_efflRBT"]), 280)


def _test(folder: Path) -> Iterator[tuple[str, list[Record]]]:
    digester = _read(folder / "kamyr_digester/kamyr-digester.csv", [2], list(range(3, 24)))
    yield "pulp digester", [(digester[0], pd.DataFrame(digester[1]).ffill().bfill().to_numpy())]
    yield "tanks, second record", [_read(folder / "cascaded_tanks/dataBenchmark.csv", [4], [2])]
    yield "wastewater nutrients, pieces", _pieces(_wastewater(folder, ["NH4_efflPST", "PO4_efflPST"]), 280)
    yield "wastewater lines, pieces", _pieces(_wastewater(folder, ["CODtot_line3", "TSS_line2"]), 200)


def _read(path: Path, outputs: list[int], inputs: list[int]) -> Record:
    values = read_table(path, outputs + inputs, time=False).values
    return values[:, : len(outputs)], values[:, len(outputs) :]


def _wastewater(folder: Path, outputs: list[str]) -> Record:
    """Half-hourly means of `outputs`, with the three inflows as inputs."""
    columns = [*outputs, "Flow_line1", "Flow_line2", "Flow_line3"]
    table = pd.DataFrame(read_table(folder / "wwtp/201301.txt.gz", columns, time=False).values)
    means = table.groupby(table.index // 6).mean().interpolate().to_numpy()
    return means[:, : len(outputs)], means[:, len(outputs) :]


def _pieces(record: Record, rows: int) -> list[Record]:
    y, u = record
    return [(y[k : k + rows], u[k : k + rows]) for k in range(0, len(y) - rows + 1, rows)]
