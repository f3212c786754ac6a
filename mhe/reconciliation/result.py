"""What `reconcile` returns. The estimates and the global test are ready; the rest is worked out when first read."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe.reconciliation import detection, robust, search
from mhe.reconciliation.detection import Faults, MultipleTest, Suspect
from mhe.reconciliation.elimination import row_norms, scaled
from mhe.reconciliation.problem import Problem, listed
from mhe.reconciliation.projection import Projection
from mhe.reconciliation.solving import at_bound, solve
from mhe.reconciliation.structure import Mask

MOST_COVARIANCE = 5000


class Reconciliation:
    """Reconciled values, their uncertainty and the tests. Arrays are (n,), in the order of `names`.

    x            from all the readings, suspects included; NaN where unobservable
    observable   measured, or fixed by the readings and balances
    redundant    measured, and observable even without its own reading

    `result["name"]` is one value. `balances` names the balances, `measured` has the readings, and `global_test` is a
    `GlobalTest`. The other tests are each a `MultipleTest`, computed when first read.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._fit = (
            problem,
            solve(problem) if problem.losses is None else robust.minimise(problem, problem.losses),
        )
        self._structure = self._fit.projection.structure
        self.names, self.balances = problem.balances.names, problem.balances.labels
        self.measured = problem.readings.copy()
        self.observable, self.redundant = self._structure.observable.copy(), self._structure.redundant.copy()
        self.x: Array = np.where(self.observable, self._fit.x, np.nan)
        self.global_test = detection.global_test(self._fit.projection, self._fit.residual, problem.level)

    def __getitem__(self, variable: str | int) -> float:
        return float(self.x[self._index(variable)])

    def __repr__(self) -> str:
        test = self.global_test
        verdict = ("passed" if test.passed else "FAILED") if test.dof else "nothing to test"
        hidden = f"; unobservable: {listed(self.unobservable)}" if self.unobservable else ""
        summary = f"χ² = {test.statistic:.4g} on {test.dof} degrees of freedom, {verdict}"
        return f"<Reconciliation of {len(self.names)} variables: {summary}{hidden}>"

    @property
    def unobservable(self) -> list[str]:
        """The names of the variables that are neither measured nor fixed by the balances."""
        return [self.names[j] for j in np.flatnonzero(~self._structure.observable)]

    def meters_for(self, variable: str | int) -> list[str]:
        """The places where one more meter would make this variable observable; none if it already is."""
        return [self.names[j] for j in self._structure.meters_for(self._index(variable))]

    @cached_property
    def at_bound(self) -> Mask:
        """Whether each variable ended on a bound."""
        sizes = self._structure.sizes(self._problem.sd)
        return at_bound(self._problem, self._fit.x, sizes) & self._structure.observable

    @cached_property
    def weights(self) -> Array:
        """The weight that a robust loss leaves each reading, from 0 to 1; NaN where there is no reading."""
        problem = self._problem
        weights = 1.0 if problem.losses is None else np.minimum(robust.weights(problem, problem.losses, self._fit.x), 1)
        return np.where(problem.measured, weights, np.nan)

    @cached_property
    def _weighted(self) -> Projection:
        if not self._problem.losses:
            return self._fit.projection
        return Projection(self._structure, replace(self._problem, weights=np.nan_to_num(self.weights, nan=1)).root)

    @cached_property
    def sd(self) -> Array:
        """The standard deviation of each value in `x`. It takes no credit for bounds."""
        return self._weighted.sd()

    @cached_property
    def cov(self) -> Array:
        """The covariance (n, n) of `x`, with NaN in the rows and columns of what is unobservable."""
        n, seen = len(self.names), np.flatnonzero(self._structure.observable)
        if n > MOST_COVARIANCE:
            raise InputError(f"cov: {n} variables are more than the limit of {MOST_COVARIANCE}; use `sd`")
        cov, spread = np.full((n, n), np.nan), self._weighted.spread(seen)
        cov[np.ix_(seen, seen)] = spread.T @ spread
        return cov

    @cached_property
    def _biases(self) -> Faults:
        return search.possible_faults(self._problem, self._fit, leaks=False)

    @cached_property
    def _biases_and_leaks(self) -> Faults:
        return search.possible_faults(self._problem, self._fit, leaks=True)

    @cached_property
    def _fault_names(self) -> tuple[str, ...]:
        return (*self.names, *(f"leak at {label}" for label in self.balances))

    @cached_property
    def measurement_test(self) -> MultipleTest:
        """A standard normal statistic for a bias in each meter, in the form that has most power."""
        faults = self._biases
        return MultipleTest(self.names, faults.z.copy(), faults.z * faults.sd, faults.critical)

    @cached_property
    def likelihood_ratio_test(self) -> MultipleTest:
        """Twice the log likelihood ratio, χ²(1), for a bias in each meter and then a leak in each balance."""
        faults = self._biases_and_leaks
        return MultipleTest(self._fault_names, faults.z**2, faults.z * faults.sd, faults.critical**2)

    @cached_property
    def nodal_test(self) -> MultipleTest:
        """Each balance's residual at the readings over its standard deviation; NaN if a variable is unmeasured."""
        problem, matrix = self._problem, self._structure.matrix
        closed = abs(matrix) @ ~problem.measured == 0
        weighted = scaled(matrix @ problem.root, closed.astype(float))
        sd = row_norms(weighted)
        residual = np.where(sd > 0, self._fit.residual, np.nan)
        critical = detection.critical_value(problem.level, detection.distinct(weighted), self.global_test.dof)
        return MultipleTest(self.balances, residual / sd, residual, critical)

    @cached_property
    def suspects(self) -> list[Suspect]:
        """The faults that serial elimination finds, the most significant first."""
        n, faults = len(self.names), self._biases_and_leaks if self._problem.leaks else self._biases
        return [
            Suspect(
                names=tuple(self._fault_names[k] for k in group),
                meters=tuple(k for k in group if k < n),
                leaks=tuple(k - n for k in group if k >= n),
                sizes=tuple(size for size, _ in group.values()),
                sd=tuple(sd for _, sd in group.values()),
                statistic=statistic,
            )
            for _, group, statistic in search.find(self._problem, self._fit, faults)
        ]

    @property
    def gross_errors(self) -> list[int]:
        """The indices of all suspect meters, with every member of a group that cannot be told apart."""
        return list(dict.fromkeys(j for suspect in self.suspects for j in suspect.meters))

    @cached_property
    def cleaned(self) -> "Reconciliation":
        """The reconciliation without the suspect readings and leaking balances. A group becomes unobservable."""
        leaks = [len(self.names) + i for suspect in self.suspects for i in suspect.leaks]
        return (
            Reconciliation(search.without(self._problem, self._fit, self.gross_errors + leaks))
            if self.suspects
            else self
        )

    def to_frame(self) -> Any:
        """A pandas table with a row for each variable."""
        import pandas as pd

        columns = {
            "measured": self.measured,
            "reconciled": self.x,
            "sd": self.sd,
            "observable": self.observable,
            "redundant": self.redundant,
            "z": self.measurement_test.statistic,
            "suspect": np.isin(np.arange(len(self.names)), self.gross_errors),
        }
        return pd.DataFrame(columns, index=list(self.names))

    def _index(self, variable: str | int) -> int:
        if not isinstance(variable, str):
            return checks.whole("variable", variable, maximum=len(self.names) - 1)
        if variable not in self.names:
            raise unknown_name("variable", variable, self.names)
        return self.names.index(variable)
