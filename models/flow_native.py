"""Bind flow.c to an implicit map."""

import ctypes
from collections.abc import Callable
from ctypes import Structure, c_double, c_int, c_long, c_void_p
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from mhe.models import compiler
from mhe.models.batch import ALGEBRAIC_RTOL, FAILED, MOST_STEPS, MOVED, STATE_RTOL, Batch, Stepping
from mhe.models.buffered import Buffered
from mhe.models.flow_numpy import NumpyFlow
from mhe.models.implicit import ImplicitMap

_CALLBACK = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_int)


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    """Members of one type, for a structure that mirrors one in C."""
    return [(name, kind) for name in names.split()]


class Rows(Structure):
    """An array whose rows are `stride` numbers apart."""

    _fields_ = [("data", c_void_p), ("stride", c_long)]

    @classmethod
    def of(cls, array: Any) -> "Rows":
        return cls() if array is None else cls(array.ctypes.data, array.strides[0] // 8)


class _Sparse(Structure):
    _fields_ = fields(c_void_p, "start column source")


class _Map(Structure):
    _fields_ = (
        fields(c_long, "n nv nu np size fused linear chained adaptive explicit most_steps")
        + fields(c_double, "longest moved rtol z_rtol")
        + fields(c_void_p, "value slopes like rows columns diagonal")
        + fields(_Sparse, "lu Gx Ev Ex")
        + fields(c_void_p, "p atol packed out work factors scatter step end first coarse trial")
        + fields(c_void_p, "tangent spare rises jacobians")
    )


class _Batch(Structure):
    _fields_ = [("map", c_void_p), *fields(Rows, "x u dt z steps anchor v out jacobian")]


def engine(n: int) -> tuple[ctypes.CDLL | None, int]:
    """flow.c for n states (None without a compiler), and the number of derivative columns that it carries at once."""
    lanes = 2 if n <= 16 else 4 if n <= 32 else 6
    return compiler.load_source(Path(__file__).with_name("flow.c"), LANES=lanes), 8 * lanes


class NativeFlow:
    """The map's own functions are compiled too where they are small and plain, and called back otherwise."""

    def __init__(self, implicit: ImplicitMap, stepping: Stepping, library: ctypes.CDLL, width: int) -> None:
        self._run = library.run
        self._careful = NumpyFlow(implicit, stepping)
        self._kept: list[Any] = [stepping]  # C holds bare pointers into these
        self._raised: list[BaseException] = []
        n, nv, size = implicit.n, implicit.nv, implicit.size
        functions = implicit.fused or (implicit.value, implicit.slopes)
        # The last entry of `out` stays zero; the fill-in of the factors is read from there.
        packed, out = np.zeros(functions[0].nnz_in(0)), np.zeros(functions[1].nnz_out(0) + 1)
        value, slopes = self._addresses(functions, packed, out)
        self._map = shape = _Map(
            n=n, nv=nv, nu=implicit.nu, np=implicit.np, size=size, value=value, slopes=slopes,
            fused=implicit.fused is not None, linear=implicit.linear, chained=stepping.chained,
            adaptive=stepping.longest is None, explicit=stepping.explicit, most_steps=MOST_STEPS,
            longest=stepping.longest or 0, moved=MOVED, rtol=STATE_RTOL, z_rtol=ALGEBRAIC_RTOL,
            like=self._integers(implicit.like), p=stepping.p.ctypes.data, atol=stepping.atol.ctypes.data,
            packed=self._keep(packed), out=self._keep(out),
        )  # fmt: skip
        scratch = {
            "work": max(function.sz_w() for function in functions),
            "jacobians": 2 * n * n * stepping.explicit,
            "spare": max(n * n, size * width) if implicit.fused else size * width,
            **dict.fromkeys(("scatter", "step", "first"), nv),
            **dict.fromkeys(("end", "coarse", "trial"), size),
        }
        if not implicit.fused:
            scratch |= {"factors": self._plan(implicit, len(out) - 1), "tangent": n * (n + width), "rises": nv * width}
        for name, count in scratch.items():
            start = self._keep(np.zeros(count + 8))
            setattr(shape, name, start + -start % 64)

    def bind(self, batch: Batch) -> Callable[[int, int], int]:
        """As `NumpyFlow.bind`."""
        arrays = {name: Rows.of(array) for name, array in vars(batch).items()}
        pointer, run = ctypes.byref(_Batch(ctypes.addressof(self._map), **arrays)), self._run

        def evaluate(first: int, last: int) -> int:
            flags = run(pointer, first, last)
            if flags & FAILED:
                if self._raised:
                    raise self._raised.pop()
                failed = first + np.flatnonzero(np.isnan(batch.out[first:last, 0]))
                return flags & ~FAILED | self._careful.run(batch, failed)
            return flags

        return evaluate

    def _plan(self, implicit: ImplicitMap, zero: int) -> int:
        """Hand the sparsity patterns to C, and return the number of entries in the factors."""
        plan, (Gv, Gx, Ev, Ex), shape = implicit.elimination, implicit.patterns, self._map
        starts = np.cumsum([0, *map(len, plan.pattern)])
        sources = []
        for row, entries in zip(plan.rows, plan.pattern, strict=True):
            span = slice(Gv.indptr[row], Gv.indptr[row + 1])
            stored = dict(zip(Gv.indices[span].tolist(), Gv.data[span].tolist(), strict=True))
            sources += [stored.get(plan.columns[j], zero) for j in entries]
        shape.rows, shape.columns = self._integers(plan.rows), self._integers(plan.columns)
        shape.diagonal = self._integers([starts[i] + row.index(i) for i, row in enumerate(plan.pattern)])
        for name, parts in {
            "lu": (starts, [j for row in plan.pattern for j in row], sources),
            "Gx": (Gx.indptr, Gx.indices, Gx.data),
            "Ev": (Ev.indptr, np.argsort(plan.columns)[Ev.indices], Ev.data),
            "Ex": (Ex.indptr, Ex.indices, Ex.data),
        }.items():
            setattr(shape, name, _Sparse(*map(self._integers, parts)))
        return len(sources)

    def _addresses(self, functions: tuple[ca.Function, ca.Function], packed: Any, out: Any) -> list[int]:
        library = compiler.load_functions(functions)
        if library:
            return [compiler.address(getattr(library, function.name())) for function in functions]
        callbacks = [self._callback(Buffered(f, [packed], [out[: f.nnz_out(0)]])) for f in functions]
        self._kept += callbacks
        return [compiler.address(callback) for callback in callbacks]

    def _callback(self, buffered: Buffered) -> Any:
        raised = self._raised

        def evaluate(*_: Any) -> int:
            try:
                if not raised:
                    buffered.call_or_nan()
            except BaseException as error:  # noqa: BLE001 (it cannot cross C, so `bind` raises it afterwards)
                raised.append(error)
            return len(raised)

        return _CALLBACK(evaluate)

    def _integers(self, values: Any) -> int:
        return self._keep(np.array(values, dtype=np.int32))

    def _keep(self, array: Any) -> int:
        self._kept.append(array)
        return array.ctypes.data
