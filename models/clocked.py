"""Discretise rates that depend on the time within an interval, with schemes that know nothing of time.

The elapsed time τ joins the states, with the rate 1. Each scheme then places its own stages in time, and a switch on
the time is located like any other.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe.models.discretization import Element
from mhe.models.drive import Drive


def with_clock(dynamics: ca.Function, drive: Drive) -> ca.Function:
    """The untimed model's `dynamics` as a function of ([x; τ], z, drive, p). p is taken as it is given."""
    kind = ca.SX if dynamics.is_a("SXFunction") else ca.MX
    sizes = dynamics.size1_in(0) + 1, dynamics.size1_in(1), drive.size, dynamics.size1_in(3)
    x, z, u, p = symbols = [kind.sym("a", size) for size in sizes]
    rate, alg = dynamics(x[:-1], z, drive.arguments(u, p, x[-1])[0], p)
    return ca.Function("clocked", symbols, [ca.vertcat(rate, 1), alg])


def without_clock(element: Element, nx: int, others: list[Any], h: Any, cut: bool) -> Element:
    """The element of [x; τ] as one of x. `others` are the symbols that it depends on, beside its length h.

    The stages' times are fixed shares of h, unless the element is `cut`. Putting them in keeps a linear model linear.
    """
    like = np.array(element.like, dtype=int)
    v, residual, end = element.unknowns, element.residual, element.end[:nx, 0]
    times, kept = np.flatnonzero(like == nx).tolist(), np.flatnonzero(like != nx).tolist()
    if times and not cut:
        slopes = ca.jacobian(residual, v)
        rows, columns = map(np.array, slopes.sparsity().get_triplet())
        own = np.setdiff1d(rows[like[columns] == nx], rows[like[columns] != nx]).tolist()
        if len(own) == len(times):
            values = ca.Function("stages", [v, *others, h], [residual[own], slopes[own, times]])
            misses, matrix = values(0, *[0] * len(others), 1)
            fewer = type(h).sym("v", len(kept))
            whole = type(h).zeros(len(like))
            whole[kept], whole[times] = fewer, ca.DM(-np.linalg.solve(matrix.full(), misses.full())) * h
            rest = residual[np.setdiff1d(range(len(like)), own).tolist()]
            (residual, end), v, like = ca.substitute([rest, end], [v], [whole]), fewer, like[kept]
    # A time that stays an unknown borrows the first state's tolerance.
    return Element(end, v, residual, np.where(like == nx, 0, like - (like > nx)).tolist())
