"""The kernel whose work the C engine does, on the window's own memory."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_ssize_t, c_void_p
from math import inf
from typing import Any

import numpy as np

from mhe._base import kalman, losses, quadratic, truncation, trust
from mhe._base.checks import Array
from mhe._base.results import Outcome
from mhe._base.stopwatch import Stopwatch
from mhe._engine import algebra, compiler, libraries, structures
from mhe._engine.functions import Callables
from mhe._recursions import box
from mhe._window import columns
from mhe._window.problem import Problem
from mhe._window.window import Window
from mhe.models import gaps
from mhe.models.flow_native import NativeEvaluator, NativeFlow
from mhe.solvers import (
    assessment,
    challenge,
    interior,
    kernel,
    leaning,
    limits,
    line_search,
    marginal,
    outliers,
    refinement,
    sqp,
    staleness,
)
from mhe.solvers.kernel import PHASES, Kernel
from mhe.solvers.reasons import Reason
from mhe.solvers.rti import RTI

DECLINED, DONE, UNFINISHED = range(3)
PREDICTING, UPDATING, REVISING = range(3)
# A report starts with: ok, the reason, the iterations, the doubt, and its sensor.
REPORT_HEAD = 5
REASONS = [reason.value for reason in Reason]
_WITH_THRESHOLDS = [algebra, columns, kalman, losses, quadratic, truncation, trust, gaps, assessment, challenge]
_WITH_THRESHOLDS += [interior, kernel, leaning, limits, line_search, marginal, outliers, refinement, sqp, staleness]
_SWEEP_FUNCTIONS = ["filter_forwards", "smooth_backwards", "measure", "accept_trial", "staleness", "find_force"]
_SWEEP_FUNCTIONS += ["whiten_misses", "respond", "respond_to_limits", "hold_limits"]


def compile_for(problem: Problem) -> tuple[Any, ...] | None:
    """The libraries that a `NativeKernel` needs, built side by side. None without a compiler."""
    system = problem.system
    flows, sweep, engine = compiler.side_by_side(
        lambda: [system.step_flow, system.node_flow],
        lambda: algebra.library(system.n, system.ny, len(problem.equalities)),
        _library,
    )
    return (engine, sweep, flows) if sweep and engine and all(isinstance(flow, NativeFlow) for flow in flows) else None


def options(solver: RTI | sqp.SQP) -> Any:
    limits_set = {name: getattr(solver, name, None) for name in ("max_iterations", "cost_tolerance", "time_budget")}
    given = {name: -1 if value is None else value for name, value in limits_set.items()}
    return structures.build("Options", real_time=isinstance(solver, RTI), tolerance=solver.tolerance, **given)


class NativeKernel(Kernel):
    """`engine` is the structure that `library`'s functions take, through `pointer`. It stays the same object."""

    def __init__(
        self,
        window: Window,
        stopwatch: Stopwatch | None,
        library: ctypes.CDLL,
        sweep: ctypes.CDLL,
        flows: Sequence[NativeFlow],
    ) -> None:
        problem, ny = window.problem, window.problem.system.ny
        loss_in, loss_out = np.zeros(ny), np.zeros(1 + ny)
        loss = Callables([problem.losses.packed], loss_in, loss_out) if problem.robust else None
        self.library, self.engine = library, structures.blank("Engine")
        self.pointer = ctypes.byref(self.engine)
        self.called_back = [f for f in (*(flow.functions for flow in flows), loss) if f and not f.compiled]
        structures.assign(
            self.engine, evaluate=flows[0].run, clock=library.host_clock,
            seconds=stopwatch.counters(PHASES) if stopwatch else None,
            loss=loss and loss.pointers[0], loss_in=loss_in, loss_out=loss_out, loss_work=loss and np.zeros(loss.work),
            **{name: getattr(sweep, name) for name in _SWEEP_FUNCTIONS},
        )  # fmt: skip
        self._respond = sweep.respond
        super().__init__(window, stopwatch)
        system, n, probes = problem.system, problem.system.n, dict[str, Any]()
        if self.curvature:
            probes |= {"interval_probes": self.curvature.intervals, "node_probes": self.curvature.nodes}
            probes |= {"coarse_probe": self.curvature.coarse} if self.curvature.coarse else {}
        if window.rival_mean.size:
            for name, points in (("interval", system.mover), ("node", system.reader)):
                probes |= {f"rival_{name}s": points(2 * n + 1), f"rival_{name}_tangent": points(1, derive=True)}
            work = structures.aligned(6 * n * (n + 1) + 2 * n * ny + ny * (ny + 3))
            structures.assign(self.engine, rival_z=np.zeros(system.nz), rival_work=work)
        structures.assign(self.engine, **{name: _batch(points.evaluator) for name, points in probes.items()})

    @property
    def allowance(self) -> int:
        return int(self.engine.allowance)

    @allowance.setter
    def allowance(self, elements: int) -> None:
        self.engine.allowance = elements

    def set_deadline(self, seconds: float | None) -> None:
        self.library.set_deadline(self.pointer, c_double(-1 if seconds is None else seconds))

    def factor(self) -> None:
        self.library.factor(self.pointer)

    def marginalise(self, share: float = 1.0) -> None:
        self.library.marginalise(self.pointer, c_double(share))
        self.raise_pending()

    def step(self, force: Array | None = None) -> float:
        return self.robust_step(0, 0, 0, force)

    def robust_step(
        self, first: int, tolerance: float, most: int, force: Array | None = None, share: float = 0.0
    ) -> float:
        force = None if force is None else np.ascontiguousarray(force, dtype=float).reshape(self.window.x.shape)
        size = self.library.robust_step(
            self.pointer, first, tolerance, most, None if force is None else force.ctypes.data, share
        )
        self.raise_pending()
        return float(size) if size < inf else self._give_up(REASONS[self.engine.reason])

    def respond(self, forces: Array) -> Array:
        if self.problem.system.n > algebra.LARGEST_UNROLLED and forces.shape[1] > algebra.FEWEST_LANES:
            return super().respond(forces)  # many at once are products of matrices
        each = np.ascontiguousarray(forces.swapaxes(0, 1))
        moves, engine = np.empty_like(each), self.engine
        for force, move in zip(each, moves, strict=True):
            self._respond(self.pointer, force.ctypes.data, move.ctypes.data, engine.costates, engine.sweep_work)
        return moves.swapaxes(0, 1)

    def solve_compiled(self, solver: Any) -> Outcome | None:
        if self.window.mixture:
            return None
        own = structures.STRUCTURES["Options"].from_buffer_copy(self.engine.options)
        self.engine.options = options(solver)
        self.accepted = solved = bool(self.library.solve_sqp(self.pointer))
        self.engine.options = own
        self.raise_pending()
        return Outcome(solved, REASONS[self.engine.reason], self.engine.iterations)

    def raise_pending(self) -> None:
        for functions in self.called_back:
            functions.raise_pending()

    def _bind(self) -> None:
        super()._bind()
        window, rows = self.window, len(self.window.table)
        structures.assign(
            self.engine, window=_window(window), dual=dual(2 * rows * len(self.problem.lower)),
            intervals=_batch(self._intervals), nodes=_batch(self._nodes),
            **{name: structures.aligned(size) for name, size in rooms(window, rows).items()},
        )  # fmt: skip
        self._respond.argtypes = [c_void_p] * 5


def rooms(window: Window, rows: int) -> dict[str, int]:
    """The sizes of the engine's work arrays, for up to so many nodes."""
    problem, system = window.problem, window.problem.system
    n, ny, nl, lanes = system.n, system.ny, len(problem.lower), algebra.lanes(system.n)
    nm = ny + len(problem.equalities)
    cuts = min(2 * n, truncation.MOST_BOUNDS)
    return {
        **dict.fromkeys(("unlimited", "pushes", "moves", "costates", "leaning"), rows * n),
        **dict.fromkeys(("badness", "known"), 2 * rows * nl),
        "block": rows * n * lanes,
        "sweep_work": (2 * n + rows * nm) * lanes,
        "held_work": (rows + 1) * _held_width(problem),
        "search": rows * (nl + 4 * n),
        "saved": rows * (3 * window.solution_width + 2 * n),
        "force_work": (6 * n + 5 * nm + 2) * n + nm * (nm + 1) if len(problem.directions) else 0,
        "model_before": rows * (nl + ny) * (n + 1),
        "before": 6 * n,
        **dict.fromkeys(("weights_before", "pulls"), 3 * rows * ny),
        "screened": ny,
        "late_cov": ny * ny,
        "averaged": rows * window.solution_width,
        "scratch": 5 * n + cuts * (cuts + 1) + ny + nl,
    }


def macros() -> dict[str, Any]:
    """The thresholds of the modules that engine.c is the twin of."""
    constants = libraries.thresholds(*_WITH_THRESHOLDS) | dict.fromkeys(("STATES", "OUTPUTS", "EQUALITIES"), 0)
    constants |= {"DECLINED": DECLINED, "DONE": DONE, "UNFINISHED": UNFINISHED, "REPORT_HEAD": REPORT_HEAD}
    constants |= {"PREDICTING": PREDICTING, "UPDATING": UPDATING, "REVISING": REVISING}
    constants |= {"HUGE_NUMBER": kalman.HUGE, "PROJECTION_TOLERANCE": box.TOLERANCE, **trust.Doubt.__members__}
    constants |= {reason.name: i for i, reason in enumerate(Reason)}
    return constants | {f"PHASE_{phase.upper()}": i for i, phase in enumerate(PHASES)}


def _library() -> ctypes.CDLL | None:
    library = libraries.load("hosted.c", **macros())
    if library:
        library.robust_step.restype = c_double
        library.robust_step.argtypes = [c_void_p, c_ssize_t, c_double, c_ssize_t, c_void_p, c_double]
    return library


def _batch(evaluator: Any) -> Any:
    assert isinstance(evaluator, NativeEvaluator)
    return evaluator.structure


def _window(window: Window) -> Any:
    problem, system = window.problem, window.problem.system
    return structures.build(
        "Window", algebra=algebra.structure(system.n, system.ny, problem.slack, len(problem.equalities)),
        directions=len(problem.directions), memory=window.memory, gap_room=window.gap_room,
        clock=system.drive.clock, nx=system.first_unknown,
        discrete=system.model.discrete, curved_outputs=not system.node.linear,
        equalities=problem.equalities, equality=(problem.lower == problem.upper).astype(float),
        lanes=algebra.lanes(system.n), held_width=_held_width(problem),
        lowest=system.lower, highest=system.upper, widening=problem.widening,
        nu=system.nu, nz=system.nz, ng=problem.ng, linear=problem.linear, robust=problem.robust,
        feedthrough=system.node.uses_input, length=window.length, period=system.dt, marks=window.marks,
        table=window.table, capacity=len(window.table), width=window.table.shape[1], blank=window.blank,
        at=structures.build("Columns", **window.offsets), solution_width=window.solution_width,
        prior_mean=window.prior.mean, prior_cov=window.prior.cov, Q=system.coming, R=system.R,
        full_whiten=problem.full_whitener, typical=system.typical, vague=problem.vague,
        resolution=problem.resolution, negligible=problem.negligible,
        softness=problem.softness, robust_sensor=problem.losses.robust.astype(float),
    )  # fmt: skip


def _held_width(problem: Problem) -> int:
    """A node's room in held.c, which a problem without limits never enters, even if older nodes have some."""
    n, nl, nm = problem.system.n, len(problem.lower), problem.system.ny + len(problem.equalities)
    return (n * (n + 3) + (2 * nm + nl) * (n + 2)) * bool(np.isfinite([problem.lower, problem.upper]).any())


def dual(candidates: int) -> Any:
    """Room for the worst case. The system hands out only the pages that are used."""
    room = min(candidates, limits.MOST_CANDIDATES)
    whole = {name: np.zeros(room, dtype=np.intp) for name in ("node", "row", "active", "standing")}
    real = {
        name: structures.aligned(room) for name in ("sign", "shortfall", "tolerance", "scale", "forces", "explained")
    }
    packed = {name: np.empty(room * (room + 1) // 2) for name in ("M", "L")}
    relief = structures.aligned(2 * room)
    return structures.build("Dual", room=room, count=0, active_count=0, relief=relief, **whole, **real, **packed)
