"""The real-time iteration."""

from dataclasses import dataclass
from math import inf

from mhe._base import checks
from mhe._base.results import Outcome
from mhe.solvers.interior import move_inside
from mhe.solvers.kernel import Kernel
from mhe.solvers.outliers import step_with_new_readings


@dataclass(frozen=True)
class RTI:
    """One Gauss-Newton step a sample, with all bounds and (linearised) constraints.

    `predict` has already linearised and factorised the window, so only the last node's measurement update and the
    backward pass are left for `update`. While a state lies on a bound and is still vague, `predict` linearises a
    second time, inside the bounds.

    The older nodes keep their linearisation and their factors while renewing them would move the estimate by less
    than `tolerance` standard deviations. With 0, all are renewed at every sample, as in the textbook.
    """

    tolerance: float = 0.05

    def __post_init__(self) -> None:
        checks.scalar("RTI: tolerance", self.tolerance, minimum=0)

    def prepare(self, kernel: Kernel) -> None:
        kernel.begin()
        if move_inside(kernel):
            if not kernel.linearise():
                kernel.rewind()
            kernel.factor()

    def solve(self, kernel: Kernel) -> Outcome:
        # On a linear model the one step is the whole solve, so its weights settle fully.
        if step_with_new_readings(kernel, tolerance=0 if kernel.problem.linear else self.tolerance) == inf:
            return Outcome(False, kernel.reason, 1)
        kernel.accept()
        return Outcome(iterations=1)
