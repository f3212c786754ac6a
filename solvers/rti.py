"""The real-time iteration."""

from dataclasses import dataclass
from math import inf

from mhe.results import Outcome
from mhe.solvers.interior import any_vague, move_inside
from mhe.solvers.kernel import Kernel

_ONE_STEP = Outcome(iterations=1)


@dataclass(frozen=True)
class RTI:
    """One Gauss-Newton step a sample, with all bounds and (linearised) constraints.

    `predict` has already linearised and factorised the window, so only the last node's measurement update and the
    backward pass are left for `update`. While a state lies on a bound and is still vague, `predict` linearises a
    second time, inside the bounds.
    """

    def prepare(self, kernel: Kernel) -> None:
        if kernel.active is not None and any_vague(kernel):
            w = kernel.window
            x = w.x[: w.count].copy()
            if move_inside(kernel):
                if not kernel.linearise():
                    w.x[: w.count] = x
                    kernel.linearise()
                kernel.factor(0)

    def solve(self, kernel: Kernel) -> Outcome:
        if kernel.problem.robust:
            size = kernel.robust_step(min(kernel.factored, kernel.window.count - 1), 1e-6, 30)
        else:
            size = kernel.step()
        if size == inf:
            return Outcome(False, kernel.reason, 1)
        kernel.accept()
        return _ONE_STEP
