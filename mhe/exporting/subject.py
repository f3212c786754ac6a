"""What an estimator must be for an export, and which of its memory goes into one. Only this file looks inside it."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mhe._base.errors import InputError
from mhe._engine import algebra, compiler, libraries
from mhe.arrival_cost import EKFArrival
from mhe.exporting.image import Constant
from mhe.filters.kalman import EKF, KF
from mhe.moving_horizon import MHE
from mhe.solvers import RTI, SQP, native, recovery, remainder

# The covariances are written out as text, and are dense.
MOST_VARIABLES = 500


@dataclass
class Subject:
    """`roots`, `changes` and `contents` are an `Image`'s; `files` and `macros` are the engine's, and `calls` our own.

    `nodes` is the most that the window can hold, and `notes` say where the C will differ from Python.
    """

    description: str
    roots: dict[str, Any]
    changes: dict[str, Any]
    files: list[str]
    macros: dict[str, Any]
    calls: str
    contents: list[tuple[Any, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    nodes: int = 1
    limits: int = 0
    challenged: bool = False
    robust: bool = False
    directions: int = 0
    narrower: bool = False


def examine(estimator: Any) -> Subject:
    """Raises `InputError`, with the name of whatever cannot be exported."""
    if type(estimator) not in (MHE, EKF, KF):
        raise InputError(f"export: {type(estimator).__name__} cannot be exported; MHE, EKF and KF can")
    if (n := estimator.system.n) > MOST_VARIABLES:
        raise InputError(f"export: the model has {n} states and unknowns, and the limit is {MOST_VARIABLES}")
    if not estimator.system.is_regular(estimator.dt):
        raise InputError(
            "export: a Diffusion can be exported only where the model's slopes are constant, since Python works out "
            "each interval's covariance; give Q per period, or use Noise"
        )
    if type(estimator) is MHE:
        _check_options(estimator)
    if not (estimator._engine if type(estimator) is MHE else estimator._compiled):
        raise InputError(
            "export: the estimator runs on NumPy, and has no C to export. Build it without MHE_COMPILE=0, and with a "
            'C compiler: pip install "mhe[compiler]"'
        )
    if estimator.system.calls_back or (hasattr(estimator, "_kernel") and estimator._kernel.called_back):
        raise InputError(
            f"export: the {'model' if estimator.system.calls_back else 'loss'} cannot be written as C that stands "
            "alone. It holds a Python callback, an external library, an embedded solver or an assertion, "
            f"or has over {compiler.LARGEST_COMPILED:,} operations"
        )
    return _window(estimator) if type(estimator) is MHE else _filter(estimator)


def held_input(estimator: Any) -> Any:
    """None if it has yet to be given one."""
    return estimator._last_input() if estimator._input_known else None


def has_readings(estimator: Any) -> bool:
    return type(estimator) is MHE and bool(estimator._window.marks.read)


def present_mean(estimator: Any) -> Any:
    return estimator._window.x[-1].copy() if type(estimator) is MHE else estimator._mean.copy()


def twin(estimator: Any) -> Any:
    """A copy without what the C lacks."""
    other = deepcopy(estimator)
    other._on_failure, other._remainder = "warn", None
    return other


def _check_options(estimator: Any) -> None:
    solver, arrival = estimator.solver, estimator._arrival
    if type(solver) not in (RTI, SQP):
        raise InputError(
            f"export: solver {type(solver).__name__} cannot be exported; RTI and SQP(max_iterations=...) can"
        )
    if getattr(solver, "time_budget", None) is not None:
        raise InputError("export: SQP's time_budget cannot be exported, as the C has no clock; use max_iterations")
    if type(arrival) is not EKFArrival:
        raise InputError(f'export: arrival {type(arrival).__name__} cannot be exported; the default, "ekf", can')
    if names := estimator.system.drift_losses:
        raise InputError(f"export: the loss on {', '.join(names)} cannot be exported; only losses on readings can")
    if estimator._window.side.any():
        raise InputError("export: the window holds a reading Below or Above a limit; export once that has left it")


def _common(estimator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The roots and the changes that calls.c needs."""
    system, monitor = estimator.system, estimator._monitor
    roots = {"watch": estimator._watch, "mean": estimator._mean, "cov": estimator._cov, "z": estimator._z}
    roots |= {"input": estimator._u, "held": estimator._held, "first_cov": Constant(system.P0)}
    roots |= {"origin": float(estimator._origin), "ticks": float(estimator._ticks), "restarted": 0}
    roots |= {"reads_inputs": int(system.reads_inputs), "input_known": int(estimator._input_known)}
    places = {"ramps": system.drive._ramps, "wrapped": system.drive._wrapped}
    roots |= {name: Constant(np.array(indices, dtype=np.intp)) for name, indices in places.items()}
    roots["parameters"] = Constant(system.p)
    # A prediction that has failed leaves a sentence for the next estimate, and C a number.
    roots["trouble"] = native.REASONS.index(native.Reason.MODEL_FAILED) * bool(estimator._trouble)
    return roots, {f"watch.{name}": array for name, array in vars(monitor).items() if isinstance(array, np.ndarray)}


def _drive_macros(drive: Any) -> dict[str, int]:
    starts = {"FIRST_SLOPE": drive._slopes, "FIRST_REFERENCE": drive._references, "FIRST_PARAMETER": drive._p}
    sizes = {"DRIVE_SIZE": drive.size, "RAMP_COUNT": len(drive.interpolated)}
    return sizes | {name: part.start for name, part in starts.items()}


def _filter(estimator: Any) -> Subject:
    system, (roots, changes) = estimator.system, _common(estimator)
    roots |= {"filter": estimator._compiled.structure}
    roots |= {"lowest": Constant(system.lower), "highest": Constant(system.upper)}
    changes |= {"filter.algebra.gemm": None, "filter.y": None, "filter.Q": system.Q}
    macros = algebra.macros(system.n, system.ny) | _drive_macros(system.drive)
    return Subject(type(estimator).__name__, roots, changes, ["sweep.c"], macros, "filter_calls.c")


def _window(estimator: Any) -> Subject:
    system, problem, window, solver = estimator.system, estimator._problem, estimator._window, estimator.solver
    (roots, changes), marks, length = _common(estimator), window.marks, int(window.length)
    # Python grows its arrays as it needs; these must hold the worst case. Only a challenge needs the past nodes, and
    # only under the marginal objective may the first window stay open for as many more.
    memory = window.memory * estimator._recovers
    nodes = max(length + 1 + memory * bool(length and len(problem.directions)) + marks.extras, marks.count) + (
        not length
    )
    capacity = max(nodes + memory + 1, (length + 2 + memory) * 4 // 3)
    past = min(marks.past, memory)
    table = np.zeros((capacity, window.table.shape[1]))
    table[: past + marks.count] = window.table[marks.first - past : marks.first + marks.count]
    sides = [np.vstack([problem.lower, window.lower]), np.vstack([problem.upper, window.upper])]
    dual = native.dual(nodes * int(np.isfinite(sides).any(axis=1).sum()))
    dual.pointed_to |= {name: np.zeros_like(array) for name, array in dual.pointed_to.items()}
    changes |= {f"engine.{name}": np.zeros(size) for name, size in native.rooms(window, nodes).items()}
    changes |= {"engine.dual": dual, "engine.clock": None, "engine.seconds": None, "engine.window.algebra.gemm": None}
    changes |= {"engine.window.capacity": capacity, "engine.window.memory": memory, "marks.first": past}
    changes |= {"marks.past": past, "marks.settling": 0, "engine.window.Q": system.Q}
    n, ny = system.n, system.ny
    roots |= {"engine": estimator._engine.structure, "marks": marks, "first_mean": Constant(system.mean)}
    roots |= {"mover": system.mover(1, derive=True).evaluator.structure}
    roots |= {"spare": np.zeros(max(n * (n + 1), ny * (ny + 1) + system.nz + system.nu))}
    macros = native.macros() | libraries.thresholds(recovery) | algebra.macros(n, ny, len(problem.equalities))
    macros |= _drive_macros(system.drive)
    notes = []
    if type(solver) is SQP and solver.fallback and solver.max_iterations is None:
        notes.append("Where Python would hand a failed solve to IPOPT, the C reports a failure and falls back.")
    if narrower := remainder.applies(problem):
        notes.append(
            f"With over {remainder.LARGEST_WITHOUT} variables, Python widens the covariance for the model's curvature. "
            "The C does not, so it is surer of combinations of states. The estimates are the same."
        )
    return Subject(
        f"MHE with horizon {length}, {solver!r} and the {problem.objective} objective",
        roots, changes, ["sweep.c", "engine.c"], macros, "window_calls.c", [(window.table, table)], notes,
        nodes, dual.room, estimator._recovers, problem.robust, len(problem.directions), narrower,
    )  # fmt: skip
