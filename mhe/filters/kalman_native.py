"""Bind _engine/filter.c to the arrays of an EKF."""

import ctypes
from functools import partial
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._engine import algebra, structures
from mhe.models.batch import Evaluator
from mhe.models.flow_native import NativeEvaluator, NativeFlow
from mhe.models.system import System


class CompiledFilter:
    """`update(y)` and `predict(dt)` are true if they took the step, and false if they left it to NumPy."""

    def __init__(self, library: ctypes.CDLL, structure: Any, y: Array) -> None:
        library.filter_predict.argtypes = [ctypes.c_void_p, ctypes.c_double]
        self.structure = structure
        self._y, self._update = y, partial(library.filter_update, ctypes.byref(structure))
        self.predict = partial(library.filter_predict, ctypes.byref(structure))

    def update(self, y: Array) -> int:
        self._y[:] = y
        return int(self._update())


def compiled_filter(system: System, step: Evaluator, node: Evaluator, arrays: dict[str, Any]) -> CompiledFilter | None:
    """None without a compiler. `arrays` are the parts of the result and of the last correction, and the watch."""
    n, ny, flow = system.n, system.ny, system.step_flow
    if not (isinstance(flow, NativeFlow) and isinstance(step, NativeEvaluator) and isinstance(node, NativeEvaluator)):
        return None
    if (library := algebra.library(n, ny)) is None:
        return None
    y = np.zeros(ny)
    structure = structures.build(
        "Filter", algebra=algebra.structure(n, ny, system.atol), period=system.dt, evaluate=flow.run,
        step=step.structure, node=node.structure, Q=system.coming, R=system.R, y=y, whiten=np.zeros(ny * ny),
        next=structures.aligned(2 * n * n), **{name: array for name, array in arrays.items() if name != "z"},
    )  # fmt: skip
    return CompiledFilter(library, structure, y)
