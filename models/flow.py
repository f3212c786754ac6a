"""Evaluate an implicit map at many points: in C where there is a compiler, and otherwise with NumPy."""

import numpy as np

from mhe.models.batch import Batch, Stepping
from mhe.models.flow_native import NativeFlow, library
from mhe.models.flow_numpy import NumpyFlow
from mhe.models.implicit import ImplicitMap

Flow = NativeFlow | NumpyFlow


def build_flow(implicit: ImplicitMap, stepping: Stepping) -> Flow:
    compiled = library(implicit.n)
    return NativeFlow(implicit, stepping, compiled) if compiled else NumpyFlow(implicit, stepping)


class Points:
    """Preallocated arrays for evaluating a map at `count` points in one call.

    Write `x` (count, n) and `u` (nu,); for a step also `dt` (1,), and `steps` as in `Batch`. `z` (count, nz) is the
    guess of the algebraic variables, which a node map overwrites with the solution. `run()` then fills `out` and, with
    `derive`, `jacobian`.
    """

    def __init__(self, flow: Flow, implicit: ImplicitMap, nz: int, count: int, *, chained: bool, derive: bool) -> None:
        self.x, self.z = np.zeros((count, implicit.n)), np.zeros((count, nz))
        self.u, self.dt, self.steps = np.zeros(implicit.nu), np.zeros(1), np.zeros(count)
        self.explicit, self.checked_at = np.zeros(count), np.zeros_like(self.x)
        self.out = np.zeros((count, implicit.size))
        self.jacobian = np.zeros((count, implicit.size, implicit.n if derive else 0))
        self.v = np.zeros((count, implicit.nv)) if chained else self.z
        shared_u, shared_dt = np.broadcast_to(self.u, (count, implicit.nu)), np.broadcast_to(self.dt, count)
        jacobian = self.jacobian if derive else None
        self._count = count
        stepping = shared_dt, self.z, self.steps, self.explicit, self.checked_at
        self.evaluator = flow.bind(Batch(self.x, shared_u, self.v, self.out, jacobian, *stepping))

    @property
    def inaccurate(self) -> bool:
        """Whether the last `run` fell short of the integration tolerance."""
        return bool(self.evaluator.inaccurate)

    def run(self) -> bool:
        """False if any point failed; it then has NaN in `out`."""
        self.evaluator.inaccurate = False
        return self.evaluator(0, self._count)
