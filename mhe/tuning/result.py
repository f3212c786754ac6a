"""What `tune` returns."""

from dataclasses import dataclass
from typing import Any

from mhe._base.checks import Array
from mhe._base.errors import unknown_name
from mhe._base.noise import Diffusion
from mhe.diagnostics import Consistency, Whiteness


@dataclass(frozen=True)
class Fitted:
    """One quantity: where it started, the `value` found, and its standard `error`. Noise is a standard deviation.

    `note` is empty, "not identifiable" (the error is infinite), "at a bound", or, of noise, "as good as zero".
    """

    start: float
    value: float
    error: float
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of `tune`. `mhe.MHE(**tuning.arguments)`, or any other estimator, runs with it.

    `fitted` holds the quantities by name, and `correlation` those of their errors, in that order. `consistency` and
    `whiteness` test the tuned filter's `innovation` (rows, ny), and `start_consistency` the one that was given.
    `outliers` (rows, ny) marks the readings that were left out. `stalled` says that the search gave up on a likelihood
    that is too rough to climb, and `shortfall` how much higher its slope there promised to lead.
    """

    arguments: dict[str, Any]
    fitted: dict[str, Fitted]
    correlation: Array
    log_likelihood: float
    start_log_likelihood: float
    converged: bool
    iterations: int
    innovation: Array
    innovation_variance: Array
    outliers: Any
    consistency: Consistency
    start_consistency: Consistency
    whiteness: dict[str, Whiteness]
    stalled: bool = False
    shortfall: float = 0.0

    @property
    def Q(self) -> Array:
        """The covariance of the process noise per `dt`, (nx, nx); of a `Diffusion`, per unit of time."""
        Q = self.arguments["Q"]
        return Q.intensity if isinstance(Q, Diffusion) else Q

    @property
    def R(self) -> Array:
        """The covariance of the readings, (ny, ny)."""
        return self.arguments["R"]

    @property
    def x0(self) -> Array:
        """The first state, fitted or not."""
        return self.arguments["x0"]

    @property
    def p(self) -> dict[str, float]:
        """The model's parameters by name, fitted or not."""
        return dict(self.arguments["model"].p0)

    def __getitem__(self, name: str) -> Fitted:
        if name not in self.fitted:
            raise unknown_name("tuning", name, self.fitted)
        return self.fitted[name]

    def __repr__(self) -> str:
        width = max(map(len, self.fitted))
        rows = [f"  {name:{width}}  {f.value:11.5g} ± {f.error:<8.2g} {f.note}" for name, f in self.fitted.items()]
        state = "converged" if self.converged else "NOT converged"
        head = f"Tuning: {state} in {self.iterations} iterations, log-likelihood {self.log_likelihood:.2f}"
        return "\n".join([head, *map(str.rstrip, rows), f"  {self.consistency}"])
