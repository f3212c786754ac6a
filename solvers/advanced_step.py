"""The advanced-step estimator of Zavala, Laird and Biegler: solve ahead, then correct by NLP sensitivity."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from mhe.checks import Array
from mhe.errors import InputError
from mhe.models.batch import FAILED, Batch
from mhe.results import Outcome
from mhe.solvers.active_set import directions
from mhe.solvers.kernel import Kernel
from mhe.solvers.sqp import SQP

_CORRECTED = Outcome(iterations=1)


@dataclass(frozen=True)
class AdvancedStep:
    """`predict` solves the full problem with the `background` solver; `update` takes one sensitivity step.

    A reading equal to its prediction has no residual, so the background problem simply leaves it out. The step uses
    the exact Hessian of the Lagrangian, which makes its error second order in the surprise. It solves a QP with the
    kept factors, so limits can become active or inactive. Where no background solution stands (the first sample, a
    late reading, a failed background solve), `update` solves the full problem.
    """

    background: SQP = field(default_factory=lambda: SQP(tolerance=1e-7))

    def __post_init__(self) -> None:
        if not callable(getattr(self.background, "solve", None)):
            raise InputError(f"AdvancedStep: background must be a solver such as SQP(), got {self.background!r:.80}")

    def prepare(self, kernel: Kernel) -> None:
        w, sweep, count = kernel.window, kernel.sweep, kernel.window.count
        kernel.kept.clear()
        sweep.start[:count] = w.x[:count]
        if self.background.solve(kernel).ok and kernel.linearise():
            kernel.reweight(w.x)
            if kernel.step() < inf:
                kernel.kept.update(_sensitivity(kernel))
                return
        w.x[:count] = sweep.start[:count]
        kernel.linearise()
        kernel.factor(0)

    def solve(self, kernel: Kernel) -> Outcome:
        w, kept, k = kernel.window, kernel.kept.copy(), kernel.window.count - 1
        kernel.kept.clear()
        if not kept or kernel.factored < k:
            outcome = self.background.solve(kernel)
            return replace(outcome, note="solved in full") if k and outcome.ok and not outcome.note else outcome
        force = None
        if "bend" in kept:
            T = np.sqrt(w.weight[k, :, None]) * w.whiten[k]
            surprise = T @ np.where(np.isnan(w.y[k]), 0, w.y[k] - kernel.sweep.E[k, : len(T)])
            pull = np.linalg.solve(T @ kept["seen"] @ T.T + np.eye(len(T)), surprise) @ T
            force = -(pull @ kept["bend"]).reshape(k + 1, -1)
        if kernel.robust_step(k, 1e-6, 30, force) == inf:
            return Outcome(False, kernel.reason, 1)
        kernel.accept()
        return _CORRECTED


def _sensitivity(kernel: Kernel) -> dict[str, Array]:
    """What the Gauss-Newton factors lack of the exact response to a pull on each of the last outputs.

    With Σ the covariance under the active limits and H the curvature that Gauss-Newton leaves out, the response U to
    forces f solves U = Σ (f − H U). Returns `bend` = H U and `seen` = C U. Iterating on this converges where
    Gauss-Newton does, and needs products with H only. If it does not, nothing is returned, and `update` solves in full.
    """
    sweep, count = kernel.sweep, kernel.window.count
    C = sweep.C[count - 1, : sweep.ny]
    if kernel.problem.linear:
        return {"seen": C @ sweep.predicted[count - 1] @ C.T}
    forces = np.zeros((sweep.ny, count, sweep.n))
    forces[:, -1] = C
    respond, curve = _held_response(kernel), _curvature(kernel)
    scale = np.sqrt(np.abs(np.diagonal(sweep.cov[count - 1]))) + sweep.floor
    moves = change = respond(forces)
    bend, size = np.zeros_like(forces), np.abs(moves / scale).max(axis=(1, 2)) + 1e-300
    previous = 1.0
    for _ in range(30):
        bent = np.array([curve(move) for move in change])
        change = -respond(bent)
        moves, bend = moves + change, bend + bent
        left = float((np.abs(change / scale).max(axis=(1, 2)) / size).max())
        if left * left < 1e-5 * previous:
            return {"bend": bend.reshape(sweep.ny, -1), "seen": C @ moves[:, -1].T}
        if not left < 10:
            break
        previous = left
    return {}


def _held_response(kernel: Kernel) -> Callable[[Array], Array]:
    """The response to forces while the active limits stay where they are."""
    sweep, active, count = kernel.sweep, kernel.active, kernel.window.count
    if active is None or not active.places.size:
        return lambda forces: sweep.respond(forces)[0]
    pushes = directions(sweep, count, active.places)
    moves, pushes = sweep.respond(pushes)[0].reshape(len(pushes), -1), pushes.reshape(len(pushes), -1)
    H = pushes @ moves.T + np.diag(np.tile(kernel.problem.softness, count)[active.places])
    scale = 1 / np.sqrt(H.diagonal())
    reaction = scale[:, None] * np.linalg.pinv(scale[:, None] * H * scale, 1e-10, hermitian=True) * scale @ moves

    def respond(forces: Array) -> Array:
        free = sweep.respond(forces)[0]
        return free - (free.reshape(len(free), -1) @ pushes.T @ reaction).reshape(free.shape)

    return respond


def _curvature(kernel: Kernel) -> Callable[[Array], Array]:
    """v ↦ H v, as a difference of the exact first derivatives with the multipliers held."""
    w, sweep, system, count = kernel.window, kernel.sweep, kernel.problem.system, kernel.window.count
    n, ny = sweep.n, sweep.ny
    pulls = np.zeros((count, 1, ny + kernel.problem.ng))
    pulls[:, :, :ny] = (w.weight[:count] * kernel.residuals(w.x))[:, None, :] @ w.whiten[:count]
    if kernel.active is not None:
        nodes, rows = np.divmod(kernel.active.places, len(kernel.problem.lower))
        pulls[nodes[rows >= n], 0, rows[rows >= n] - n + ny] = kernel.active.forces[rows >= n]
    x, z, steps, v, F, A, E, C = (
        array[:count].copy() for array in (w.x, w.z, w.steps, w.v, sweep.F, sweep.A, sweep.E, sweep.C)
    )
    rest = w.dt, z, steps, w.anchor[:count].copy()
    integrate = system.step_flow.bind(Batch(x, w.held, v, F, A, *rest))
    evaluate = system.node_flow.bind(Batch(x, w.u, z, E, C, *rest))

    def gradient(offset: Array | float) -> Array:
        x[:], z[:], steps[:] = w.x[:count] + offset, w.z[:count], -w.steps[:count]
        if (integrate(0, count - 1) | evaluate(0, count)) & FAILED:
            return np.full((count, n), np.nan)
        total = pulls @ C
        total[:-1] += sweep.costate[1:count, None, :] @ A[:-1]
        return total[:, 0]

    here = gradient(0.0)

    def curve(move: Array) -> Array:
        # Ten or more integration tolerances: clear of Newton's own error, and small against the state.
        length = np.abs(move / np.minimum(1e-4 * system.typical, 1e3 * system.atol[:n])).max()
        return (here - gradient(move / length)) * length if length else np.zeros_like(move)

    return curve
