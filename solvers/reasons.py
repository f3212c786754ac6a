"""Why a step failed or stopped early. C reports these by their position."""

from enum import StrEnum

from mhe._base import trust

# Gauss-Newton that has not converged after this many iterations is crawling, and needs second derivatives.
PATIENCE = 60


class Reason(StrEnum):
    NO_REASON = ""
    MODEL_FAILED = "the model gave NaN or could not be integrated"
    OUTPUTS_FAILED = "the outputs, constraints or algebraic equations gave NaN or have no solution"
    COVARIANCE_LOST = "the covariance is not finite"
    STEP_LOST = "the step or its covariance is not finite"
    LIMITS_UNMET = "the bounds and constraints cannot all be met"
    NO_DESCENT = "the line search found no better point"
    UNCONVERGED = f"Gauss-Newton did not converge in {PATIENCE} iterations"
    TIME_BUDGET = "suboptimal: stopped at the time budget"
    COST_TOLERANCE = "suboptimal: stopped at the cost tolerance"
    WORK_LIMIT = "suboptimal: stopped at the limit on work"
    ITERATION_CAP = "suboptimal: stopped at the iteration cap"
    RECOVERED = "started again from a likelier path"
    ABSURD = trust.ABSURD
