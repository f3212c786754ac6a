"""An ordinary sample in one C call for `predict` and one for `update`, and a log in blocks."""

import ctypes
from ctypes import c_double, c_void_p
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.results import OK, Layout, Outcome, Rows
from mhe._base.trust import ABSURD, explain
from mhe._engine import builtins, structures
from mhe.solvers.native import REASONS, REPORT_HEAD, NativeKernel, options
from mhe.solvers.rti import RTI
from mhe.solvers.sqp import SQP

# `run` comes back to Python this often, so that Ctrl-C is felt.
BLOCK_SECONDS = 0.05
# The reports of a block take room before it starts.
BLOCK_ROWS = 4096


class Outcomes(dict[bytes, Outcome]):
    """The `Outcome` that each report of the engine stands for. Nearly all reports have been seen before."""

    MOST = 1024

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __missing__(self, report: bytes) -> Outcome:
        layout, (ok, reason, iterations, doubt, sensor, *marks) = (
            self._layout,
            np.frombuffer(report, dtype=np.intc).tolist(),
        )
        marks = marks if ok else []
        at_bound, rejected = tuple(compress(layout.names, marks)), tuple(compress(layout.outputs, marks[layout.n :]))
        ok = ok and REASONS[reason] != ABSURD
        why = explain(doubt, layout.outputs[sensor]) if ok else ""
        if len(self) >= self.MOST:
            self.clear()
        self[report] = outcome = Outcome(bool(ok), REASONS[reason], iterations, at_bound, rejected, why)
        return outcome


@dataclass(slots=True)
class Direct:
    """The engine's two plain calls: `update(y)` and `predict(u, t)`, with the bytes of y and u."""

    update: Any
    predict: Any
    outputs: tuple[int]
    structure: Any
    report: bytearray
    outcomes: Outcomes
    last_report: bytes = b""  # most reports repeat the one before, and comparing is quicker than looking up
    outcome: Outcome = OK


class Engine:
    """Writes each update's result into `result`, which `layout` describes.

    `members` are the structure's `forgetting`, `recovers` and `watch`. `predict` and `update` return
    the verdicts that engine.c explains; after an update that was not declined, `outcome` says how it went.
    """

    def __init__(self, kernel: NativeKernel, solver: RTI | SQP, layout: Layout, result: Array, **members: Any) -> None:
        system, library = kernel.problem.system, kernel.library
        self._kernel, self._pointer, self._outcomes = kernel, kernel.pointer, Outcomes(layout)
        self._y, self._u = np.zeros(system.ny), np.zeros(system.nu)
        self._y_pointer, self._u_pointer = c_void_p(self._y.ctypes.data), c_void_p(self._u.ctypes.data)
        self._report = bytearray(np.zeros(REPORT_HEAD + system.n + system.ny, dtype=np.intc))
        self._feedthrough, self._called_back = system.node.uses_input, bool(kernel.called_back)
        self._predict, self._update, self._run = library.predict, library.update, library.run
        self._predict_gap, self._update_late = library.predict_gap, library.update_late
        for function in (self._predict, self._predict_gap, self._update_late):
            function.argtypes = [c_void_p, c_void_p, c_double, c_double]
        self._run.argtypes = [c_void_p, c_void_p, c_double]
        parts = layout.parts(result)
        report = np.frombuffer(self._report, dtype=np.intc)
        structures.assign(kernel.engine, options=options(solver), report=report, **members, **parts)
        self.outcome, self.structure = Outcome(), kernel.engine

    def direct(self, held: Array) -> Direct:
        """For a caller whose last input is kept in `held`."""
        library, addresses = self._kernel.library, (ctypes.addressof(self.structure), held.ctypes.data)
        update, predict = (builtins.bound(library, f"{name}_builtin", *addresses) for name in ("update", "predict"))
        return Direct(update, predict, (len(self._y),), self.structure, self._report, self._outcomes)

    def predict(self, held: Array, dt: float, t: float, gap: bool = False) -> int:
        self._u[:] = held
        verdict: int = (self._predict_gap if gap else self._predict)(self._pointer, self._u_pointer, dt, t)
        if self._called_back:
            self._kernel.raise_pending()
        return verdict

    def update(self, y: Array, u: Array) -> int:
        self._y[:] = y
        if self._feedthrough:
            self._u[:] = u
        verdict: int = self._update(self._pointer, self._y_pointer, self._u_pointer)
        if self._called_back:
            self._kernel.raise_pending()
        if verdict:
            self.outcome = self._outcomes[bytes(self._report)]
        return verdict

    def update_late(self, y: Array, t: float, tolerance: float) -> int:
        self._y[:] = y
        verdict: int = self._update_late(self._pointer, self._y_pointer, t, tolerance)
        self._kernel.raise_pending()
        if not (verdict or self._kernel.window.marks.linearised):
            self._kernel.reason = REASONS[self.structure.reason] or self._kernel.reason
        return verdict

    def reported(self) -> Outcome:
        return self._outcomes[bytes(self._report)]

    def run(self, rows: Rows, results: Array) -> tuple[list[Outcome], bool]:
        """Cross some of `rows`, writing their `results`. Returns their outcomes, and whether the next is predicted.

        It stops at the first call that is not ordinary, and the caller must make that call next.
        """
        count, size = min(len(results), BLOCK_ROWS), len(self._report)
        reports = np.empty(count * size, dtype=np.uint8)
        log = structures.build(
            "Log", rows=count, done=0, predicted=0, results=results, result_size=results.shape[1], reports=reports,
            **rows._asdict(),
        )  # fmt: skip
        self._run(self._pointer, ctypes.byref(log), BLOCK_SECONDS)
        self._kernel.raise_pending()
        each = reports[: log.done * size].view(f"V{size}").tolist()
        return list(map(self._outcomes.__getitem__, each)), bool(log.predicted)
