"""The operations that solvers are made of, on one window."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from math import inf
from typing import Any

import numpy as np

from mhe.checks import Array
from mhe.filters.recursion import FARTHEST
from mhe.filters.truncation import VAGUE
from mhe.models.batch import FAILED, Batch
from mhe.priors import Mixture
from mhe.problem import Problem
from mhe.solvers import sweep_native
from mhe.solvers.active_set import ActiveSet
from mhe.solvers.sweep import LOST, VIOLATED, Sweep
from mhe.solvers.sweep_traced import LARGEST_TRACED, TracedSweep
from mhe.window import Window


class Kernel:
    """A `problem`, its `window` of data, and the `sweep` that holds the linearisation and its factors.

    A Gauss-Newton iteration is `linearise()`, `step()` and `accept()`. `window` and `sweep` are replaced when the
    window outgrows them. A solver may keep arrays between `prepare` and `solve` in `kept`, which goes into
    checkpoints, and anything that it can rebuild in `cache`.
    """

    def __init__(self, problem: Problem, horizon: float, mailbox: dict[str, Array], timed: Callable[..., Any]) -> None:
        self.problem, self.horizon = problem, horizon
        self.mixture: Mixture | None = None
        self.active: ActiveSet | None = None
        self.kept: dict[str, Array] = {}
        self.cache: dict[Any, Any] = {}
        self.factored = 0  # the first node whose factors are out of date
        self.accepted = self.inaccurate = False
        self.reason = ""
        self.vague_variances = (VAGUE * problem.system.typical) ** 2
        self._mailbox, self._timed = mailbox, timed
        with ThreadPoolExecutor(1) as pool:  # the two compile side by side
            library = pool.submit(sweep_native.engine, problem.system.n, problem.system.ny)
            self._flows = problem.system.step_flow, problem.system.node_flow
        self._library = library.result()
        self._allocate(int(min(horizon, 126)) + 2)

    def reserve(self, count: int) -> None:
        """Make room for `count` nodes."""
        window, sweep = self.window, self.sweep
        if count > len(window.table):
            self._allocate(max(count, int(min(2 * len(window.table), max(self.horizon + 2, count + 2)))))
            self.window.count = used = window.count
            self.window.table[:used] = window.table[:used]
            self.window.mean[:], self.window.cov[:] = window.mean, window.cov
            for name in Sweep.LINEARISATION:
                getattr(self.sweep, name)[:used] = getattr(sweep, name)[:used]
            self.factor(0)

    def linearise(self, extend: bool = False) -> bool:
        """Evaluate the model and its derivatives along `window.x`. False, with a `reason`, if they are not finite.

        With `extend`, the last node is first set to the end of the interval before it.
        """
        count, sweep = self.window.count, self.sweep
        self.factored = 0
        flags = self.integrate(0, count - 1)
        if flags:
            if flags & FAILED:
                self.reason = "the model gave NaN or could not be integrated"
                return False
            self.inaccurate = True
        if extend:
            sweep.extend(count)
        sweep.mark(count)
        if self.evaluate(0, count):
            self.reason = "the outputs, constraints or algebraic equations gave NaN or have no solution"
            return False
        return True

    def factor(self, first: int) -> None:
        """Bring the factors up to date from node `first`."""
        first, self.factored = min(first, self.factored), self.window.count
        if first < self.factored:
            self._factor(first, self.factored)

    def refresh(self) -> bool:
        """Linearise and factorise. False, with a `reason`, if the result is not finite."""
        if not self.linearise():
            return False
        self.factor(0)
        self.reason = "the covariance is not finite"
        return bool(np.isfinite(self.sweep.cov[self.window.count - 1]).all())

    def adopt(self) -> bool:
        """Find the covariance at a solution that did not come from `accept`. Fails as `refresh` does."""
        w = self.window
        if not np.isfinite(w.x[: w.count]).all():
            self.reason = "the solver returned NaN"
            return False
        if not self.refresh():
            return False
        self.reweight(w.x)
        self.factor(self.factored)
        self.hold(self.sweep.solve(w.count) == VIOLATED)
        return True

    def step(self, force: Array | None = None) -> float:
        """Solve the linearised problem, with its limits, into `sweep.trial`. `force` (count, n) adds −forceᵀ ξ to it.

        Returns the largest move from `window.x` in standard deviations; or infinity, with a `reason`, on failure.
        """
        count, sweep = self.window.count, self.sweep
        if self.factored < count:
            self._factor(self.factored, count)
            self.factored = count
        flags = self._solve(count)
        if sweep.size.item() > 1e4 and not self.problem.linear and np.abs(sweep.errors[count - 1]).max() > FARTHEST:
            self.reason = f"a reading is over {FARTHEST:.0e} standard deviations from its prediction"
            return inf
        if force is not None:
            moves, costates = sweep.respond(force[None])
            sweep.trial[:count] += moves[0]
            sweep.costate[:count] += costates[0]
            flags = sweep.judge(count)
        if not flags:
            if self.active is not None:
                self.active, self.window.active[:count] = None, 0
            return sweep.size.item()
        if flags != LOST:
            self.active = self._constrain(count)
            if self.active is None:
                self.reason = "the bounds and constraints cannot all be met"
                return inf
            if sweep.judge(count) != LOST:
                return sweep.size.item()
        self.reason = "the step or its covariance is not finite"
        return inf

    def accept(self) -> None:
        """Make the result of `step` the solution."""
        self.accepted = True
        self.sweep.accept(self.window.count)

    def hold(self, constrained: bool) -> None:
        """Record whether limits shape the solution, where no `step` has found their forces."""
        self.active = ActiveSet(np.zeros(0, dtype=int), np.zeros(0)) if constrained else None

    def residuals(self, x: Array, first: int = 0) -> Array:
        """The standardised residuals (count − first, ny) of the linearised outputs along x. Zero where missing."""
        w, nodes = self.window, slice(first, self.window.count)
        miss = w.y[nodes] - self.sweep.outputs(x, nodes)
        miss[np.isnan(miss)] = 0
        return (w.whiten[nodes] @ miss[:, :, None])[:, :, 0]

    def reweight(self, x: Array, first: int = 0) -> float:
        """Fit the quadratic model to the robust losses and a mixture prior along x, from node `first`.

        Returns the largest relative change of a weight.
        """
        w, change = self.window, 0.0
        if self.problem.robust:
            weights, old = self.problem.losses.evaluate(self.residuals(x, first))[1], w.weight[first : w.count]
            change = float((np.abs(weights - old) / (weights + old + 1e-3)).max())
            old[:] = weights
            self.factored = min(self.factored, first)
        if self.mixture is not None and not first:
            w.mean[:], w.cov[:] = self.mixture.local(x[0])
            self.factored = 0
        return change

    def robust_step(self, first: int, tolerance: float, most: int, force: Array | None = None) -> float:
        """As `step`, reweighting the readings from node `first` on until they settle, up to `most` times."""
        size = self.step(force)
        mixture, self.mixture = self.mixture, None  # its local model needs a line search, so it is not iterated here
        for _ in range(most if self.problem.robust else 0):
            if size == inf or self.reweight(self.sweep.trial, first) < tolerance:
                break
            size = self.step(force)
        self.mixture = mixture
        return size

    def cost(self, x: Array, costate: Array) -> float:
        """The objective along x, with linearised outputs, and with the noise Q λ that `costate` stands for."""
        w, sweep, problem, count = self.window, self.sweep, self.problem, self.window.count
        prior = self.mixture.cost(x[0]) if self.mixture else 0.5 * costate[0] @ w.cov @ costate[0]
        noise = 0.5 * (costate[1:count, None, :] @ w.noise[: count - 1] @ costate[1:count, :, None]).sum()
        r = self.residuals(x)
        total = prior + noise + (problem.losses.evaluate(r)[0] if problem.robust else 0.5 * (r**2).sum())
        if problem.softness.any():
            soft = problem.softness[sweep.n :]
            total += 0.5 * (self.excess(x)[:, soft > 0] ** 2 / soft[soft > 0]).sum()
        return float(total)

    def excess(self, x: Array) -> Array:
        """By how much the linearised constraints g are violated along x, (count, ng)."""
        w, sweep, count = self.window, self.sweep, self.window.count
        g = sweep.constraints(x, slice(count))
        return np.maximum(np.maximum(w.lower[:count, sweep.n :] - g, g - w.upper[:count, sweep.n :]), 0)

    def _allocate(self, capacity: int) -> None:
        problem, system, timed = self.problem, self.problem.system, self._timed
        self.window = w = Window(problem, capacity)
        arguments = problem, w, self._mailbox
        sweep: Sweep
        if self._library:
            sweep = sweep_native.NativeSweep(*arguments, self._library)
        elif self.horizon < 60 and capacity * max(system.n, system.ny) ** 3 <= LARGEST_TRACED:
            sweep = TracedSweep(*arguments, int(self.horizon) + 1)
        else:
            sweep = Sweep(*arguments)
        self.sweep = sweep
        rest = w.dt, w.z, w.steps, w.anchor
        self.integrate = timed("linearise", self._flows[0].bind(Batch(w.x, w.held, w.v, sweep.F, sweep.A, *rest)))
        self.evaluate = timed("linearise", self._flows[1].bind(Batch(w.x, w.u, w.z, sweep.E, sweep.C, *rest)))
        self._factor, self._solve = timed("factorise", sweep.factor), timed("substitute", sweep.solve)
        self._constrain = timed("constraints", sweep.constrain)
