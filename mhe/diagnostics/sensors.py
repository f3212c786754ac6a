"""What a run says of one sensor. Each test asks for an effect that is both beyond chance and large enough to matter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtri, ndtri

from mhe._base.checks import Array

# The chance that one test fails on some sensor of a sound run.
LEVEL = 1e-3
FEWEST_READINGS = 20
SPIKE = 6.0  # standard deviations
SHORTEST_FROZEN = 30  # readings
# How many readings after a step in an input its misfit is still put down to that step.
AFTERMATH = 3


class Spikes(NamedTuple):
    """Of so many far readings, `at_steps` came at a step in an input, most of them in `input`.

    `explained` says that the steps are their likely cause: they show a fault of the model, and are no outliers.
    """

    total: int = 0
    at_steps: int = 0
    input: str = ""
    explained: bool = False


class SensorCheck:
    """From a sensor's readings `y`, its innovations `errors` and their stated `sd`, all (rows,) with NaN for none.

    The opening readings are left out, where a poor prior still shows. `sensors` is how many are tested in all.

    rms, repeating   of the innovations, and of the error of repeating the last reading
    loses            whether repeating the last reading is clearly the better prediction
    far              (rows,) the spikes, which the figures below leave out
    nis              the mean square of errors / sd. `misjudged` is +1 if that is clearly above 1, and -1 below
    offset, memory   the mean of errors / sd, and its autocorrelation at lag 1; 0 unless clear
    frozen           the first and last row of a stretch in which the reading stands still, if there is one
    """

    def __init__(self, y: Array, errors: Array, sd: Array, sensors: int = 1, period: float | None = None) -> None:
        read = np.flatnonzero(np.isfinite(y))
        changes = np.full(len(y), np.nan)
        changes[read[1:]] = short_way(np.diff(y[read]), period)
        rows = np.flatnonzero(np.isfinite(errors) & (sd > 0) & np.isfinite(changes))
        rows = rows[min(len(rows) // 10, FEWEST_READINGS) :]
        self.judged, self.far = len(rows) >= FEWEST_READINGS, np.zeros(len(y), dtype=bool)
        self.rms, self.repeating = root_mean_square(errors[rows]), root_mean_square(changes[rows])
        self.nis, self.misjudged, self.offset, self.memory, self.loses = np.nan, 0, 0.0, 0.0, False
        self.frozen = _frozen(y[read], read, float(np.median(sd[rows]))) if self.judged else None
        if not self.judged:
            return
        level, z = LEVEL / sensors, errors[rows] / sd[rows].astype(float)
        clear = -ndtri(level / 2)
        # The upper quartile of |N(0, 1)| is 1.15.
        calm = np.abs(z) <= SPIKE * max(np.quantile(np.abs(z), 0.75) / 1.15, 1)
        self.far[rows[~calm]] = True
        # Row by row, a sound prediction has the smaller expected square. Clipping keeps a few rows from deciding.
        excess = np.clip(z**2 - (changes[rows] / sd[rows]) ** 2, *(np.array([-9, 9]) * max(np.mean(z**2), 1)))
        beyond_chance = excess.mean() > -ndtri(level) * excess.std() / np.sqrt(len(z))
        self.loses = bool(self.rms > 1.1 * self.repeating > 0 and beyond_chance)
        z, count = z[calm], int(calm.sum())
        self.nis = float(np.mean(z**2))
        low, high = (chdtri(count, tail) / count for tail in (1 - level / 2, level / 2))
        self.misjudged = int(self.nis > max(high, 2)) - int(self.nis < min(low, 0.4))
        if self.nis > 0:
            chance, memory = clear / np.sqrt(count), float(z[1:] @ z[:-1] / (z @ z))
            self.offset = float(z.mean()) if abs(z.mean()) > max(chance, 0.3) * max(np.sqrt(self.nis), 1) else 0.0
            self.memory = memory if memory > max(chance, 0.3) else 0.0


def short_way(differences: Array, period: float | None) -> Array:
    """Of an output that wraps round after `period`, if it has one."""
    return (differences + period / 2) % period - period / 2 if period else differences


def root_mean_square(values: Array) -> float:
    """Of the values that are there; NaN if there are none."""
    values = values[~np.isnan(values)].astype(float)
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def spikes(far: Any, y: Array, u: Array, inputs: Sequence[str]) -> Spikes:
    """Whether the `far` (rows,) among one sensor's readings `y` coincide with steps in the inputs `u` (rows, nu)."""
    read = np.flatnonzero(np.isfinite(y) | far)
    far = far[read]
    if not far.any() or not len(inputs) or len(y) < 2:
        return Spikes(int(far.sum()))
    moves = np.abs(np.diff(u, axis=0, prepend=u[:1]))
    steps = np.cumsum((moves > 0.05 * np.ptp(u, axis=0)) & (moves >= np.quantile(moves, 0.9, axis=0)), axis=0)
    # One row ahead counts too, as the input may have been logged late.
    earlier = read[np.maximum(np.arange(len(read)) - AFTERMATH - 1, 0)]
    near = steps[np.minimum(read + 1, len(y) - 1)] > steps[earlier]
    # A run of far readings is one event, and has the cause of its first.
    begins = far & ~np.append(False, far[:-1])
    caused = near[begins].sum(axis=1) > 0
    at_steps = int(caused[np.cumsum(begins)[far] - 1].sum())
    unlikely = caused.any() and bdtrc(int(caused.sum()) - 1, len(caused), near.any(axis=1).mean()) < 0.01
    name = inputs[int(near[begins].sum(axis=0).argmax())] if at_steps else ""
    return Spikes(int(far.sum()), at_steps, name, bool(unlikely or caused.all()))


def _frozen(values: Array, rows: Any, sd: float) -> tuple[int, int] | None:
    """The longest run of one value. A coarse or slow sensor repeats itself often, and is not frozen for that."""
    edges = np.r_[0, np.flatnonzero(np.diff(values)) + 1, len(values)]
    lengths = np.diff(edges)
    k = int(lengths.argmax())
    others, levels = np.delete(lengths, k), np.unique(values)
    usual = np.quantile(others, 0.9) if len(others) else 1
    coarse = len(levels) > 1 and np.diff(levels).min() > sd
    if coarse or lengths[k] < SHORTEST_FROZEN * usual:
        return None
    return int(rows[edges[k]]), int(rows[edges[k + 1] - 1])
