"""Upper limits on the work of an exported call, from the loops of the engine."""

from math import ceil, log2
from typing import Any

from mhe.exporting.subject import Subject
from mhe.models import batch
from mhe.solvers import RTI, assessment, challenge, kernel, line_search, outliers, sqp
from mhe.solvers.reasons import PATIENCE

# A line search halves its step until it is too short, and then goes back.
SEARCH = ceil(-log2(line_search.SHORTEST_STEP)) + 1
# After a failed solve: two linearisations to rewind the window, one to restart it, and one to rewind that.
RECOVERY = 4


def most_passes(solver: Any, robust: bool) -> dict[str, tuple[int, int]] | None:
    """The most linearisations and QPs of the window in each call. None for SQP that runs to convergence."""
    # Beside the solver's own, `predict` may linearise for a first input, a new node, a challenger and a restart.
    if isinstance(solver, RTI):
        catching_up = assessment.MOST_CATCHING_UP
        steps = 1 + robust * outliers.NEW_WEIGHTS_PASSES
        return {"update": (1 + RECOVERY, 2 * steps), "predict": (4 + 3 + catching_up * SEARCH, 3 + catching_up)}
    if not solver.suboptimal:
        return None
    iterations = 2 * (solver.max_iterations or PATIENCE)  # a failed solve is tried again on one node
    steps = iterations * (1 + robust * sqp.WEIGHTS_PASSES)
    return {"update": (1 + RECOVERY + iterations * SEARCH, steps), "predict": (4, 1)}


def sentences(estimator: Any, subject: Subject) -> list[str]:
    system, found = estimator.system, []
    if not hasattr(estimator, "solver"):
        found.append("predict crosses one interval, and update corrects at most twice.")
    else:
        found.append(f"The window has at most {subject.nodes} nodes, and a QP at most {subject.limits} limits.")
        if passes := most_passes(estimator.solver, subject.robust):
            found += [
                f"{call} linearises it at most {linearisations} times, and solves at most {steps} QPs."
                for call, (linearisations, steps) in passes.items()
            ]
        else:
            found.append(
                f"update stops once it has spent the work of {kernel.MOST_LINEARISATIONS} linearisations of a full "
                "window; SQP(max_iterations=...) or RTI has a lower limit."
            )
        if subject.directions:
            found.append(f"Renewing the marginal force crosses each interval up to {subject.directions} more times.")
        if subject.challenged:
            pace = challenge.FASTEST_HURRIED if passes else challenge.CHALLENGE_PACE
            found.append(
                f"While the estimate is in doubt, predict crosses up to {pace * (2 * system.n + 2)} more intervals; "
                "recover=False removes that, and much of the memory."
            )
    if system.model.discrete or system.discretization.steps:
        found.append(f"An interval has {system.discretization.steps or 1} elements.")
    else:
        found.append(
            f"An interval has as many elements as its accuracy needs, up to {2 * batch.MOST_STEPS}, and finding that "
            "number takes a few times as many; Collocation(steps=...) or Shooting(steps=...) fixes it."
        )
    return found
