"""Choose the fastest evaluator of an implicit map that this machine offers."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mhe.models.batch import Batch, Stepping
from mhe.models.flow_native import NativeFlow, engine
from mhe.models.flow_numpy import NumpyFlow
from mhe.models.flow_traced import TracedFlow
from mhe.models.implicit import ImplicitMap


class Flow(Protocol):
    def bind(self, batch: Batch) -> Callable[[int, int], int]: ...


def evaluator(implicit: ImplicitMap, stepping: Stepping) -> Flow:
    library, width = engine(implicit.n)
    if library:
        return NativeFlow(implicit, stepping, library, width)
    plain = implicit.fused and not implicit.fused[1].find_functions()
    return TracedFlow(implicit, stepping) if plain else NumpyFlow(implicit, stepping)


class Points:
    """Preallocated arrays for evaluating a map at `count` points in one call.

    Write `x` (count, n) and `u` (nu,); for a step also `dt` (1,), and `steps` as in `Batch`. `z` (count, nz) is the
    guess of the algebraic variables, which a node map overwrites with the solution. `run()` then fills `out` and, with
    `derive`, `jacobian`. It returns the INACCURATE and FAILED flags; a point that failed has NaN in `out`.
    """

    def __init__(self, flow: Flow, implicit: ImplicitMap, nz: int, count: int, *, chained: bool, derive: bool) -> None:
        self.x, self.z = np.zeros((count, implicit.n)), np.zeros((count, nz))
        self.u, self.dt, self.steps = np.zeros(implicit.nu), np.zeros(1), np.zeros(count)
        self.out = np.zeros((count, implicit.size))
        self.jacobian = np.zeros((count, implicit.size, implicit.n if derive else 0))
        self.v = np.zeros((count, implicit.nv)) if chained else self.z
        shared_u, shared_dt = np.broadcast_to(self.u, (count, implicit.nu)), np.broadcast_to(self.dt, count)
        jacobian = self.jacobian if derive else None
        self._count = count
        self._run = flow.bind(
            Batch(self.x, shared_u, self.v, self.out, jacobian, shared_dt, self.z, self.steps, np.zeros_like(self.x))
        )

    def run(self) -> int:
        return self._run(0, self._count)
