"""Bind flow.c to an implicit map."""

import ctypes
from itertools import zip_longest
from math import ceil, inf
from typing import Any

import numpy as np

from mhe._engine import libraries, structures
from mhe._engine.functions import Callables
from mhe.models import batch as limits
from mhe.models import explicit
from mhe.models.batch import Batch, Stepping
from mhe.models.explicit import Rates
from mhe.models.flow_numpy import NumpyFlow
from mhe.models.implicit import ImplicitMap

# NumPy is a hundred times slower, and a poor pivot shows with few elements, so it tries no more than this many.
RESCUE_STEPS = 8
# Twelve of the sixteen registers of AVX2.
WIDEST_BLOCK = 48


def library(n: int) -> ctypes.CDLL | None:
    """flow.c for n states. None without a compiler."""
    return libraries.load("flow.c", **macros(n))


def macros(n: int) -> dict[str, Any]:
    return {"WIDTH": _width(n), **libraries.thresholds(limits, explicit)}


def _width(n: int) -> int:
    """How many derivative columns are carried at once: few enough for the registers, in blocks that waste little."""
    return 8 * ceil(n / ceil(n / WIDEST_BLOCK) / 8)


class NativeFlow:
    def __init__(self, implicit: ImplicitMap, stepping: Stepping, compiled: ctypes.CDLL) -> None:
        self.run, self.careful = compiled.run, NumpyFlow(implicit, stepping)
        n, nv, size, width = implicit.n, implicit.nv, implicit.size, _width(implicit.n)
        # The pivots were chosen for a short step, so step doubling cures a poor one, except in algebraic equations.
        doubles = stepping.chained and stepping.longest is None
        self.pivots_can_fail = not doubles or implicit.cut or bool((implicit.like >= n).any())
        rates, functions = stepping.rates, [*(implicit.fused or (implicit.value, implicit.slopes))]
        functions += [rates.value, rates.slopes] if rates else []
        # The last entry of `out` stays zero; the fill-in of the factors is read from there.
        packed, out = np.zeros(functions[0].nnz_in(0)), np.zeros(max(f.nnz_out(0) for f in functions) + 1)
        self.functions = Callables(functions, packed, out, split=2)
        sparse, entries = _plan(None if implicit.fused else implicit, len(out) - 1)
        scratch = {
            "work": self.functions.work,
            "spare": max(n * n * bool(implicit.fused), size * width * (3 if rates else 1)),
            "factors": entries,
            "tangent": 0 if implicit.fused and not rates else n * (n + width),
            "stages": 4 * rates.slopes.nnz_out(0) if rates else 0,
            "rises": 0 if implicit.fused else nv * width,
            **dict.fromkeys(("scatter", "step", "first", "taken", "allowance"), nv),
            **dict.fromkeys(("end", "sum", "coarse", "trial"), size),
        }
        pointers = dict(zip_longest(("value", "slopes", "rates", "rate_slopes"), self.functions.pointers))
        self.map = structures.build(
            "Map", n=n, nv=nv, nu=implicit.nu, np=implicit.np, size=size, **pointers,
            fused=implicit.fused is not None, linear=implicit.linear, chained=stepping.chained,
            adaptive=stepping.longest is None, tolerance=stepping.tolerance, probe=stepping.probe, rough=stepping.rough,
            clock=stepping.clock, first_noise=stepping.noises.start, first_unknown=stepping.noises.stop,
            longest=stepping.longest or 0, like=implicit.like, p=stepping.p, atol=stepping.atol, packed=packed, out=out,
            **sparse, **_explicit(rates, len(out) - 1),
            **{name: structures.aligned(count) for name, count in scratch.items()},
        )  # fmt: skip

    def bind(self, batch: Batch) -> "NativeEvaluator":
        return NativeEvaluator(self, batch)


class NativeEvaluator:
    """An `Evaluator`. Where C's fixed pivots may be the cause, NumPy takes over the rows that it fails on."""

    def __init__(self, flow: NativeFlow, batch: Batch) -> None:
        arrays = {name: structures.rows(array) for name, array in vars(batch).items()}
        self.structure = structures.build(
            "Batch", map=flow.map, inaccurate=0, elements=0, clock=None, deadline=inf, **arrays
        )
        self._flow, self._pointer, self._careful = flow, ctypes.byref(self.structure), flow.careful.bind(batch)
        self._careful.most = RESCUE_STEPS
        self._run, self._out = flow.run, batch.out

    @property
    def inaccurate(self) -> bool:
        return bool(self.structure.inaccurate or self._careful.inaccurate)

    @inaccurate.setter
    def inaccurate(self, value: bool) -> None:
        self.structure.inaccurate = self._careful.inaccurate = value

    @property
    def elements(self) -> int:
        return int(self.structure.elements)

    def __call__(self, first: int, last: int) -> bool:
        if self._run(self._pointer, first, last):
            return True
        self._flow.functions.raise_pending()
        failed = first + np.flatnonzero(np.isnan(self._out[first:last, 0]))
        return self._flow.pivots_can_fail and self._careful.evaluate(failed)


def _plan(implicit: ImplicitMap | None, zero: int) -> tuple[dict[str, Any], int]:
    """The members of `Map` that describe the sparse LU, and the number of its entries. A fused map has none."""
    if implicit is None:
        empty = _sparse([], [], [])
        return dict.fromkeys(("rows", "columns", "diagonal")) | dict.fromkeys(("lu", "Gx", "Ev", "Ex"), empty), 0
    plan, (Gv, Gx, Ev, Ex) = implicit.elimination, implicit.patterns
    starts = np.cumsum([0, *map(len, plan.pattern)])
    sources = []
    for row, entries in zip(plan.rows, plan.pattern, strict=True):
        span = slice(Gv.indptr[row], Gv.indptr[row + 1])
        stored = dict(zip(Gv.indices[span].tolist(), Gv.data[span].tolist(), strict=True))
        sources += [stored.get(plan.columns[j], zero) for j in entries]
    members = {
        "rows": _integers(plan.rows),
        "columns": _integers(plan.columns),
        "diagonal": _integers([starts[i] + row.index(i) for i, row in enumerate(plan.pattern)]),
        "lu": _sparse(starts, [j for row in plan.pattern for j in row], sources),
        "Gx": _sparse(Gx.indptr, Gx.indices, Gx.data),
        "Ev": _sparse(Ev.indptr, np.argsort(plan.columns)[Ev.indices], Ev.data),
        "Ex": _sparse(Ex.indptr, Ex.indices, Ex.data),
    }
    return members, len(sources)


def _explicit(rates: Rates | None, zero: int) -> dict[str, Any]:
    if rates is None:
        return {"J": _sparse([], [], []), "decays": None}
    J, diagonal = rates.pattern, rates.pattern.diagonal()
    return {"J": _sparse(J.indptr, J.indices, J.data), "decays": _integers(np.where(diagonal, diagonal, zero))}


def _sparse(start: Any, column: Any, source: Any) -> Any:
    return structures.build("Sparse", start=_integers(start), column=_integers(column), source=_integers(source))


def _integers(values: Any) -> Any:
    return np.array(values, dtype=np.intc)
