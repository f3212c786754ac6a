"""Ways to solve one window."""

from collections.abc import Callable
from typing import Literal

from mhe.solvers.advanced_step import AdvancedStep
from mhe.solvers.ipopt import IPOPT
from mhe.solvers.kernel import Kernel
from mhe.solvers.protocol import Solver
from mhe.solvers.rti import RTI
from mhe.solvers.sqp import SQP

SolverName = Literal["sqp", "rti", "advanced-step", "ipopt"]
PRESETS: dict[str, Callable[[], Solver]] = {"sqp": SQP, "rti": RTI, "advanced-step": AdvancedStep, "ipopt": IPOPT}

__all__ = ["IPOPT", "RTI", "SQP", "AdvancedStep", "Kernel", "Solver"]
