"""What a solver is."""

from typing import Protocol

from mhe._base.results import Outcome
from mhe.solvers.kernel import Kernel


class Solver(Protocol):
    """Holds options only, so that one object can serve many estimators.

    It may also have `prepare(kernel)`, which `predict` calls once the new window is linearised and factorised.
    """

    def solve(self, kernel: Kernel) -> Outcome:
        """Improve `kernel.window.x` in place. Return `Outcome(ok=False, note=...)` on failure.

        Unless the solution came from `kernel.accept()`, the estimator linearises at it to find the covariance.
        """
