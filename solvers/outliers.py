"""What a robust loss needs around a solve: a fair start, a sound covariance, and the names of what it rejected."""

import numpy as np

from mhe._base.checks import Array
from mhe._base.losses import REJECTION
from mhe._window.objective import residuals
from mhe._window.window import Window
from mhe.solvers.kernel import Kernel

# Reweighting the newest readings redoes one node's factors, so it can afford to settle fully.
NEW_WEIGHTS_TOLERANCE, NEW_WEIGHTS_PASSES = 1e-6, 30
# A solver with a tolerance settles its weights to this share of it.
WEIGHTS_SHARE = 0.1


def weigh_new_readings(window: Window, k: int) -> None:
    """Judge node k's readings against the spread of their prediction, so that a vague prior rejects none."""
    c = window.whiten[k] @ window.sweep.C[k, : window.problem.system.ny]
    spread = np.sqrt(1 + np.abs(((c @ window.sweep.predicted[k]) * c).sum(axis=1)))
    weights = window.problem.losses.evaluate(residuals(window, window.x, k)[:1] / spread)[1]
    window.set_weights(k, np.minimum(weights, 1))


def step_with_new_readings(kernel: Kernel, force: Array | None = None, tolerance: float = 0.0) -> float:
    """One `step`, in which only the readings that have changed since the last factorisation are reweighted."""
    first = min(kernel.window.marks.factored, kernel.window.count - 1)
    return kernel.robust_step(first, max(WEIGHTS_SHARE * tolerance, NEW_WEIGHTS_TOLERANCE), NEW_WEIGHTS_PASSES, force)


def settle_weights(kernel: Kernel) -> None:
    """Factorise with the final weights, none above 1: L1 weights a well-fitted reading far above its precision."""
    if kernel.window.weight.max() > 1:
        kernel.window.set_weights(0, np.minimum(kernel.window.weight, 1))
    kernel.factor()


def rejected(window: Window, first: int) -> list[tuple[str, ...]]:
    """For each node from `first`, the outputs whose readings count as outliers."""
    names = window.problem.system.model.outputs
    far = (np.abs(residuals(window, window.x, first)) > REJECTION) & window.problem.losses.robust
    return [tuple(name for name, out in zip(names, row, strict=True) if out) for row in far.tolist()]
