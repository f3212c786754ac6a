"""Put readings at the earlier time at which they were taken."""

import numpy as np

from mhe.checks import Array
from mhe.errors import LateReadingError
from mhe.horizon import Horizon
from mhe.models.simulation import whole_periods
from mhe.outliers import weigh_new_readings


def locate(horizon: Horizon, t: float, tolerance: float) -> tuple[int, bool]:
    """The last node at or before time t, and whether t is that node's own time."""
    w, system = horizon.kernel.window, horizon.system
    times = w.t[: w.count]
    if system.model.discrete:
        tolerance = 0.25 * system.dt
    if t < times[0] - tolerance:
        raise LateReadingError(
            f"t: the reading from {t:g} is older than the window, which starts at {times[0]:g}, so it was not used; "
            "a longer horizon would reach it"
        )
    k = int(np.searchsorted(times, t + tolerance, side="right")) - 1
    on_grid = bool(t - times[k] <= tolerance)
    if system.model.discrete and not on_grid:
        whole_periods("t", t - times[k], system.dt)
        whole_periods("t", times[k + 1] - t, system.dt)
    return k, on_grid


def place(horizon: Horizon, y: Array, u: Array | None, k: int, between: float | None) -> int | None:
    """Add readings to node k, or at the time `between` in the interval after it. Returns the node that took them.

    The filtered estimates that the window keeps for its arrival cost are corrected, as if the readings had been on
    time. None, with `kernel.reason`, if the model is not finite at a new node.
    """
    kernel, system = horizon.kernel, horizon.system
    w = kernel.window
    kernel.factor(kernel.factored)
    before = kernel.sweep.point[: w.count] + kernel.sweep.shift[: w.count]
    if between is None:
        # The same value for the same sensor and time is that reading sent again.
        y = np.where((w.y[: w.count][w.t[: w.count] == w.t[k]] == y).any(axis=0), np.nan, y)
    other_input = system.node.uses_input and u is not None and not np.array_equal(u, w.u[k])
    if not np.isnan(y).all() and (between is not None or other_input or not np.isnan(w.y[k] + y).all()):
        k = horizon.split(k, float(w.t[k]) if between is None else between)
        w = kernel.window
        before = np.insert(before, k, w.filtered[k], axis=0)
        w.u[k] = w.u[k] if u is None else u
        if not kernel.refresh():
            return None
    horizon.merge(k, y)
    kernel.kept.clear()
    sweep, nodes = kernel.sweep, slice(k, w.count)
    if kernel.problem.robust:
        weigh_new_readings(kernel, k)
        kernel.robust_step(k, 1e-6, 30)
    kernel.factor(k)
    change = sweep.point[nodes] + sweep.shift[nodes] - before[k:]
    w.filtered[nodes] = np.clip(w.filtered[nodes] + change, system.lower, system.upper)
    sweep.start[: w.count] = w.x[: w.count]
    return k
