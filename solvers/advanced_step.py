"""The advanced-step estimator of Zavala, Laird and Biegler: solve ahead, then correct by NLP sensitivity."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.results import Outcome
from mhe._window.objective import pulls, times
from mhe.models.batch import Batch
from mhe.solvers.kernel import Kernel
from mhe.solvers.limits import directions
from mhe.solvers.outliers import step_with_new_readings
from mhe.solvers.protocol import Solver
from mhe.solvers.sqp import SQP

# The sensitivity is good to this share, far below the second-order error of the step that uses it.
SENSITIVITY_TOLERANCE = 1e-5
# Its iteration converges as Gauss-Newton does: within this many passes, or never once it has grown this much.
SENSITIVITY_PASSES, DIVERGED = 30, 10


@dataclass(frozen=True)
class AdvancedStep:
    """`predict` solves the full problem with the `background` solver; `update` takes one sensitivity step.

    A reading equal to its prediction has no residual, so the background problem simply leaves it out. The step uses
    the exact Hessian of the Lagrangian, which makes its error second order in the surprise. It solves a QP with the
    kept factors, so limits can become active or inactive. Where no background solution stands (the first sample, a
    late reading, a failed background solve), `update` solves the full problem.
    """

    background: Solver = field(default_factory=lambda: SQP(tolerance=1e-7))

    def __post_init__(self) -> None:
        if not callable(getattr(self.background, "solve", None)):
            raise InputError(f"AdvancedStep: background must be a solver such as SQP(), got {self.background!r:.80}")

    def prepare(self, kernel: Kernel) -> None:
        kernel.kept.clear()
        kernel.begin()
        if self.background.solve(kernel).ok and kernel.linearise():
            kernel.reweight()
            if kernel.step() < inf:
                kernel.kept.update(_sensitivity(kernel))
                return
        kernel.rewind()
        kernel.factor()

    def solve(self, kernel: Kernel) -> Outcome:
        window, kept, k = kernel.window, kernel.kept.copy(), kernel.window.count - 1
        kernel.kept.clear()
        if not kept or window.marks.factored < k:
            outcome = self.background.solve(kernel)
            return replace(outcome, note="solved in full") if k and outcome.ok and not outcome.note else outcome
        force = None
        if "bend" in kept:
            T, y = np.sqrt(window.weight[k, :, None]) * window.whiten[k], window.y[k]
            miss = T @ np.where(np.isnan(y), 0, y - window.sweep.E[k, : len(T)])
            pull = np.linalg.solve(T @ kept["seen"] @ T.T + np.eye(len(T)), miss) @ T
            force = -(pull @ kept["bend"]).reshape(k + 1, -1)
        if step_with_new_readings(kernel, force) == inf:
            return Outcome(False, kernel.reason, 1)
        kernel.accept()
        return Outcome(iterations=1)


def _sensitivity(kernel: Kernel) -> dict[str, Array]:
    """What the Gauss-Newton factors lack of the exact response to a pull on each of the last outputs.

    With Σ the covariance under the active limits and H the curvature that Gauss-Newton leaves out, the response U to
    forces f solves U = Σ (f − H U). Returns `bend` = H U and `seen` = C U. Iterating on this converges where
    Gauss-Newton does, and needs products with H only. If it does not, nothing is returned, and `update` solves in full.
    """
    sweep, system = kernel.window.sweep, kernel.problem.system
    C = sweep.C[-1, : system.ny]
    if kernel.problem.linear:
        return {"seen": C @ sweep.predicted[-1] @ C.T}
    forces = np.zeros((kernel.window.count, system.ny, system.n))
    forces[-1] = C
    respond, curve = _limited_response(kernel), _curvature(kernel)
    scale = np.sqrt(np.abs(sweep.cov[-1].diagonal())) + kernel.problem.negligible
    moves = change = respond(forces)
    bend, size, previous = np.zeros_like(forces), np.abs(moves / scale).max(axis=(0, 2)) + 1e-300, 1.0
    for _ in range(SENSITIVITY_PASSES):
        bent = np.stack([curve(change[:, i]) for i in range(system.ny)], axis=1)
        change = -respond(bent)
        moves, bend = moves + change, bend + bent
        left = float((np.abs(change / scale).max(axis=(0, 2)) / size).max())
        if left * left < SENSITIVITY_TOLERANCE * previous:
            return {"bend": bend.swapaxes(0, 1).reshape(system.ny, -1), "seen": C @ moves[-1].T}
        if not left < DIVERGED:
            break
        previous = left
    return {}


def _limited_response(kernel: Kernel) -> Callable[[Array], Array]:
    """The response to forces (count, m, n) while the active limits stay where they are."""
    nodes, rows = np.nonzero(kernel.window.reaction)
    if not nodes.size:
        return kernel.respond
    pushes = directions(kernel.window, nodes, rows)
    moves = kernel.respond(pushes)
    H = (pushes @ moves.mT).sum(axis=0) + np.diag(kernel.problem.softness[rows])
    scale = 1 / np.sqrt(H.diagonal())
    inverse = scale[:, None] * np.linalg.pinv(scale[:, None] * H * scale, 1e-10, hermitian=True) * scale

    def respond(forces: Array) -> Array:
        free = kernel.respond(forces)
        return free - (free @ pushes.mT).sum(axis=0) @ inverse @ moves

    return respond


def _curvature(kernel: Kernel) -> Callable[[Array], Array]:
    """v ↦ H v, as a difference of the exact first derivatives with the multipliers held."""
    window, sweep, system, count = kernel.window, kernel.window.sweep, kernel.problem.system, kernel.window.count
    here, here_z, here_steps, pull, costate = window.x, window.z, window.steps, pulls(window), sweep.trial_costate
    x, z, steps, v, F, A, E, C = (
        a.copy() for a in (here, here_z, here_steps, window.v, sweep.F, sweep.A, sweep.E, sweep.C)
    )
    rest = window.dt, z, steps, window.explicit.copy(), window.checked_at.copy()
    integrate = system.step_flow.bind(Batch(x, window.held, v, F, A, *rest))
    evaluate = system.node_flow.bind(Batch(x, window.u, z, E, C, *rest))

    def gradient(offset: Array | float) -> Array:
        x[:], z[:], steps[:] = here + offset, here_z, -here_steps
        if not (integrate(0, count - 1) and evaluate(0, count)):
            return np.full_like(x, np.nan)
        total = times(C.mT, pull)
        total[:-1] += times(A[:-1].mT, costate[1:])
        return total

    base = gradient(0.0)
    # Ten or more integration tolerances: clear of Newton's own error, and small against the state.
    nudge = np.minimum(1e-4 * system.typical, 1e3 * system.atol[: system.n])

    def curve(move: Array) -> Array:
        length = np.abs(move / nudge).max()
        return (base - gradient(move / length)) * length if length else np.zeros_like(move)

    return curve
