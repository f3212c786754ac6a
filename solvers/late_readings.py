"""Put readings at the earlier time at which they were taken. _engine/late_readings.c has the usual case."""

from math import inf

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import LateReadingError
from mhe._window.columns import IN_GAP
from mhe._window.window import Window
from mhe.models import gaps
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


def find_node(kernel: Kernel, y: Array, u: Array | None, k: int, between: float | None) -> tuple[int, Array] | None:
    """The node that can take readings from node k's time, or from the time `between` in the interval after it.

    Also returns those of the readings that are new. None, with `kernel.reason`, if the model is not finite there.
    """
    window, system = kernel.window, kernel.problem.system
    if between is None:
        # The same value for the same sensor and time is that reading sent again.
        y = np.where((window.reported[window.t == window.t[k]] == y).any(axis=0), np.nan, y)
    other_input = system.node.uses_input and not np.array_equal(system.drive.seen(window.u[k], u, y), window.u[k])
    apart = between is not None or other_input or not window.takes(k, y) or window.extra[k] == IN_GAP
    if apart and not np.isnan(y).all():
        first = 0 if IN_GAP in window.extra[k : k + 2] else k
        k = _insert(kernel, k, between)
        window.set_input(k, system.drive.seen(window.u[k], u, y))
        if not kernel.refresh(first):
            return None
    kernel.factor()
    return k, y


def take_in(kernel: Kernel, k: int) -> None:
    """Bring the factors up to date with readings that node k has just been given."""
    window = kernel.window
    window.touch(k)
    window.end_challenge()
    kernel.kept.clear()
    if kernel.problem.robust:
        outliers.weigh_new_readings(window, k)
        outliers.step_with_new_readings(kernel)
    kernel.factor()


def _insert(kernel: Kernel, k: int, between: float | None) -> int:
    """In a gap, the periods are laid out again on both sides, as they would be had the readings come on time."""
    window = kernel.window
    kernel.reserve(window.count + 3)
    if between is None and window.extra[k] != IN_GAP:
        return window.insert_node(k, float(window.t[k]))
    t = float(window.t[k]) if between is None else between
    period = window.problem.system.dt if IN_GAP in window.extra[k : k + 2] else inf
    before = window.close_gap(k)
    new = _add(kernel, _lay_out(kernel, before, t - window.t[before], period), t, in_gap=False)
    window.renew_noise(_lay_out(kernel, new, window.dt[new], period))
    return new


def _lay_out(kernel: Kernel, k: int, span: float, period: float) -> int:
    """Add the nodes that lie inside a gap of `span` after node k, and return the last."""
    for piece in gaps.pieces(span, period)[:-1] if period < inf else ():
        k = _add(kernel, k, kernel.window.t[k] + piece, in_gap=True)
    return k


def _add(kernel: Kernel, k: int, t: float, in_gap: bool) -> int:
    new = kernel.window.insert_node(k, t, in_gap)
    kernel.window.renew_noise(k)
    if kernel.integrate(k, new):
        kernel.window.seed(new, kernel.window.sweep.F[k])
    return new
