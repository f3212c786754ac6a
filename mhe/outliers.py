"""What a robust loss needs around a solve: a fair start, a sound covariance, and the names of what it rejected."""

import numpy as np

from mhe.losses import REJECTION
from mhe.solvers.kernel import Kernel


def weigh_new_readings(kernel: Kernel, k: int) -> None:
    """Judge node k's readings against the spread of their prediction, so that a vague prior rejects none."""
    w, sweep = kernel.window, kernel.sweep
    c = w.whiten[k] @ sweep.C[k, : sweep.ny]
    spread = np.sqrt(1 + np.abs(((c @ sweep.predicted[k]) * c).sum(axis=1)))
    w.weight[k] = np.minimum(kernel.problem.losses.evaluate(kernel.residuals(w.x, k)[:1] / spread)[1][0], 1)


def settle_weights(kernel: Kernel) -> None:
    """Factorise with the final weights, none above 1: L1 weights a well-fitted reading far above its precision."""
    w = kernel.window
    if w.weight[: w.count].max() > 1:
        np.minimum(w.weight, 1, out=w.weight)
        kernel.factored = 0
    kernel.factor(kernel.factored)


def rejected(kernel: Kernel, first: int) -> list[tuple[str, ...]]:
    """For each node from `first`, the outputs whose readings count as outliers."""
    names = kernel.problem.system.model.outputs
    far = (np.abs(kernel.residuals(kernel.window.x, first)) > REJECTION) & kernel.problem.losses.robust
    return [tuple(name for name, out in zip(names, row, strict=True) if out) for row in far.tolist()]
