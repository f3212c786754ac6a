"""Turn arithmetic on views of fixed arrays into one buffered CasADi call, for machines without a C compiler."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mhe.checks import Array
from mhe.models.buffered import Buffered


class Trace:
    """`read` views as symbols, `write` expressions to views, then `compile`. All reads happen before any write."""

    def __init__(self) -> None:
        self._inputs: dict[int, tuple[Array, Any]] = {}
        self._outputs: dict[int, tuple[Array, list[Any], list[Any]]] = {}

    def read(self, view: Array) -> Any:
        """The entries of a vector as a column, or those of a matrix in its shape."""
        if not view.size:
            return ca.SX(*view.shape) if view.ndim == 2 else ca.SX(0, 1)
        memory, places = _locate(view)
        if memory.ctypes.data not in self._inputs:
            self._inputs[memory.ctypes.data] = memory, ca.SX.sym("memory", memory.size)
        entries = self._inputs[memory.ctypes.data][1][places.ravel().tolist()]
        return ca.reshape(entries, view.shape[1], view.shape[0]).T if view.ndim == 2 else entries

    def write(self, view: Array, value: Any) -> None:
        if view.size:
            memory, places = _locate(view)
            _, targets, values = self._outputs.setdefault(memory.ctypes.data, (memory, [], []))
            targets.append(places.ravel())
            values.append(ca.vec(ca.SX(value).T))

    def compile(self, code: Any = 0) -> Callable[[], int]:
        """A function that makes the writes and returns `code`. If that is negative, it writes nothing."""
        outputs = [ca.densify(ca.vertcat(*values)) for _, _, values in self._outputs.values()]
        function = ca.Function("trace", [symbols for _, symbols in self._inputs.values()], [ca.SX(code), *outputs])
        buffered = Buffered(function, [memory for memory, _ in self._inputs.values()])
        verdict, *results = buffered.outputs
        writes = [
            (memory, np.concatenate(targets), result)
            for (memory, targets, _), result in zip(self._outputs.values(), results, strict=True)
        ]

        def run() -> int:
            buffered.call()
            flag = int(verdict.item())
            if flag >= 0:
                for memory, places, result in writes:
                    memory[places] = result
            return flag

        return run


def _locate(view: Any) -> tuple[Array, Any]:
    """The flat array that owns a view's memory, and the view's indices in it."""
    owner = view
    while owner.base is not None:
        owner = owner.base
    places = np.tensordot(view.strides, np.indices(view.shape), 1) + view.ctypes.data - owner.ctypes.data
    return owner.reshape(-1), places // view.itemsize
