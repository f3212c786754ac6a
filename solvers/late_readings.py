"""Put readings at the earlier time at which they were taken."""

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import LateReadingError
from mhe._window.window import Window
from mhe.models.simulation import whole_periods
from mhe.solvers import outliers
from mhe.solvers.kernel import Kernel


def locate(window: Window, t: float, tolerance: float) -> tuple[int, bool]:
    """The last node at or before time t, and whether t is that node's own time."""
    times, system = window.t, window.problem.system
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


def place(kernel: Kernel, y: Array, u: Array | None, k: int, between: float | None) -> int | None:
    """Add readings to node k, or at the time `between` in the interval after it. Returns the node that took them.

    None, with `kernel.reason`, if the model is not finite at a new node.
    """
    window = kernel.window
    if between is None:
        # The same value for the same sensor and time is that reading sent again.
        y = np.where((window.y[window.t == window.t[k]] == y).any(axis=0), np.nan, y)
    other_input = kernel.problem.system.node.uses_input and u is not None and not np.array_equal(u, window.u[k])
    repeated = not np.isnan(window.y[k] + y).all()
    if not np.isnan(y).all() and (between is not None or other_input or repeated):
        k = _insert(kernel, k, between)
        if u is not None:
            window.set_input(k, u)
        if not kernel.refresh():
            return None
    kernel.factor()
    window.add_readings(k, y)
    kernel.kept.clear()
    if kernel.problem.robust:
        outliers.weigh_new_readings(window, k)
        outliers.step_with_new_readings(kernel)
    kernel.factor()
    return k


def _insert(kernel: Kernel, k: int, between: float | None) -> int:
    window = kernel.window
    kernel.reserve(window.count + 1)
    new = window.insert_node(k, float(window.t[k]) if between is None else between)
    if between is not None and kernel.integrate(k, new):
        window.seed(new, window.sweep.F[k])
    return new
