"""The moving horizon estimator."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache, partial
from math import inf
from typing import Any

import numpy as np

from mhe import arrival_cost, checks, solvers
from mhe.checks import Array, Bounds
from mhe.errors import InputError
from mhe.estimator import Estimator
from mhe.filters import algebra
from mhe.horizon import Horizon
from mhe.losses import REJECTION
from mhe.models.batch import FAILED
from mhe.models.model import Model
from mhe.noise import Unknown, whitener
from mhe.priors import Gaussian
from mhe.problem import Problem
from mhe.results import OK, History, Outcome
from mhe.solvers.kernel import Kernel
from mhe.solvers.multistart import solve_from_modes
from mhe.solvers.sweep import VIOLATED

LARGEST_WINDOW_BYTES = 8 * 2**30
RESTARTED = "the window was restarted after a failure"


class MHE(Estimator):
    """Estimate by solving the `Problem` over the last `horizon` intervals (`horizon` + 1 readings).

    `x0` and `P0` are the prior at time 0. `Q` (per `dt`) and `R` are the process and sensor covariances. `estimate`
    names the unknown parameters. `solver`, `arrival`, `discretization` and `loss` each take a name or an object.
    `bounds` replace the model's, name by name. `samples` and `seed` go to an arrival cost that samples. With `on_failure="raise"`, a failed step raises `EstimationError`.
    """

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None = None,
        horizon: int = 10,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown] | None = None,
        solver: Any = "sqp",
        arrival: Any = "ekf",
        discretization: Any = "collocation",
        loss: Any = None,
        bounds: Bounds | None = None,
        constraints: Any = None,
        samples: int | None = None,
        seed: Any = None,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        length = self._length(horizon)
        self.solver = checks.choice("solver", solver, solvers.PRESETS, "solve")
        tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
        self._problem = problem = Problem(model, loss=loss, constraints=constraints, bounds=bounds, **tuning)
        system = problem.system
        if LARGEST_WINDOW_BYTES < 32 * length * (system.n + system.ny) ** 2 < inf:
            raise InputError(f"horizon: {horizon} intervals of {system.n} states need more than the limit of 8 GiB")
        super().__init__(system, on_failure=on_failure, timing=timing)
        mailbox = {
            key: getattr(self, f"_{key}") for key in ("y", "held", "mean", "cov", "innovation", "innovation_cov")
        }
        self._kernel = Kernel(problem, length, mailbox, self._timed)
        self._horizon = Horizon(self._kernel, length, _arrival_cost(arrival, samples, seed), self._timed)
        self._prepare = getattr(self.solver, "prepare", None)
        self._reader = system.reader(1) if system.nz else None
        self._plain = not (problem.robust or system.nz)
        self._read = False  # the last node has had an update
        self._restarted = False
        self._flagged = lru_cache(64)(partial(_at_bound, system.names))
        self._predicted = system.mean
        # Outputs that depend on an input cannot be evaluated before one is known.
        self._ready = not self._feedthrough and self._refresh()

    def window(self) -> History:
        """The smoothed trajectory over the window: each node's estimate and covariance given all readings so far."""
        kernel, layout = self._kernel, self._layout
        w, sweep, count = kernel.window, kernel.sweep, kernel.window.count
        outcomes = [Outcome(False, "the solve at this sample failed") if failed else OK for failed in w.failed[:count]]
        if self._problem.robust and self._ready:
            outcomes = [replace(o, rejected=names) for o, names in zip(outcomes, self._rejected(0), strict=True)]
        history = History(layout, w.t[:count].copy(), np.zeros((count, layout.size)), w.y[:count].copy(), outcomes)
        history.mean[:], history.z[:], history.cov[:] = w.x[:count], w.z[:count], w.cov
        history.innovation[:], history.innovation_cov[:] = history.y - w.expected[:count], np.nan
        if self._ready:
            factors = (array[:count] for array in (sweep.A, sweep.cov, sweep.rows, sweep.gains, sweep.errors))
            history.cov[:] = algebra.smooth(*factors)[1]
            C = sweep.C[:count, : layout.ny]
            history.innovation_cov[:] = C @ sweep.predicted[:count] @ C.transpose(0, 2, 1) + self.system.R
            for k in range(count if self._reader else 0):
                history.z[k] = self._algebraic(k)
        return history

    def _length(self, horizon: Any) -> float:
        return checks.whole("horizon", horizon)

    def _set_clock(self, t: float) -> None:
        super()._set_clock(t)
        if not self._started:
            self._kernel.window.t[0] = t

    def _predict(self, dt: float) -> None:
        kernel = self._kernel
        if not self._started_cleanly(dt):
            return
        self._predicted = kernel.sweep.start[kernel.window.count - 1]
        if not self._horizon.advance(dt, self._t):
            self._recover(dt)
            return
        self._read = False
        if kernel.mixture is not None or self._problem.robust:
            kernel.reweight(kernel.window.x)
        kernel.factor(0)
        kernel.sweep.expect(kernel.window.count)
        if self._prepare:
            self._prepare(kernel)

    def _started_cleanly(self, dt: float) -> bool:
        """Whether there is a window to move on. If not, a new one has been started at the new time."""
        w = self._kernel.window
        if not self._read:
            w.t[0] = self._t - dt if w.count == 1 else w.t[0]
            if not self._ready and self._feedthrough:
                w.u[w.count - 1] = self._held
                self._ready = self._refresh()
            if self._ready:
                self._kernel.sweep.publish(w.count, bool(w.bound[w.count - 1]))
        if not self._ready:
            self._recover(dt)
            return False
        return True

    def _update(self, complete: bool) -> Outcome:
        kernel = self._kernel
        w = kernel.window
        if complete and self._ready and not (self._read or self._feedthrough):
            kernel.sweep.receive(w.count)
            kernel.factored = w.count - 1
        elif not self._receive():
            self._innovation[:] = np.nan
            return Outcome(False, kernel.reason)
        self._read = True
        if self._problem.robust:
            self._first_weights(kernel.window.count - 1)
        return self._solve()

    def _receive(self) -> bool:
        """Take readings that are incomplete, repeated, or depend on a new input."""
        kernel, horizon = self._kernel, self._horizon
        k = kernel.window.count - 1
        changed = self._feedthrough and not np.array_equal(kernel.window.u[k], self._u)
        if self._read and (changed or (~np.isnan(kernel.window.y[k] + self._y)).any()):
            # A second reading from one sensor is a second piece of evidence, as it is to a filter.
            k, self._ready = horizon.split(k, float(kernel.window.t[k])), False
        w = kernel.window
        if changed:
            w.u[k] = self._u
        if not self._ready or (changed and not np.array_equal(w.x[k], kernel.sweep.point[k])):
            self._ready = self._refresh()
        elif changed:
            self._ready = not kernel.evaluate(k, k + 1)
            kernel.reason = "the outputs gave NaN for this input"
            kernel.sweep.expect(w.count)
        if self._ready:
            horizon.merge(k, self._y)
            np.subtract(self._y, w.expected[k], out=self._innovation)
            kernel.sweep.start[: w.count] = w.x[: w.count]
        return self._ready

    def _update_late(self, t: float, u: Array | None) -> Outcome:
        return self._timed("update", self._revise)(*self._horizon.locate(t, self._time_tolerance()), t, u)

    def _revise(self, k: int, on_grid: bool, t: float, u: Array | None) -> Outcome:
        """Put readings at an earlier time, and correct the stored filtered estimates for them."""
        kernel, horizon, y = self._kernel, self._horizon, self._y
        w = kernel.window
        if not self._ready:
            return Outcome(False, f"the late reading was not used: {kernel.reason}")
        if kernel.factored < w.count:
            kernel.factor(kernel.factored)
        before = kernel.sweep.point[: w.count] + kernel.sweep.shift[: w.count]
        if on_grid:
            # The same value for the same sensor and time is that reading sent again.
            y[(w.y[: w.count][np.abs(w.t[: w.count] - w.t[k]) <= self._time_tolerance()] == y).any(axis=0)] = np.nan
        other_input = self._feedthrough and u is not None and not np.array_equal(u, w.u[k])
        if not np.isnan(y).all() and (not on_grid or other_input or (~np.isnan(w.y[k] + y)).any()):
            k = horizon.split(k, float(w.t[k]) if on_grid else t)
            w = kernel.window
            before = np.insert(before, k, w.filtered[k], axis=0)
            w.u[k] = w.u[k] if u is None else u
            self._ready = self._refresh(expect=False)
            if not self._ready:
                return Outcome(False, kernel.reason)
        horizon.merge(k, y)
        kernel.kept.clear()
        sweep, nodes = kernel.sweep, slice(k, w.count)
        if self._problem.robust:
            self._first_weights(k)
        kernel.factor(k)
        change = sweep.point[nodes] + sweep.shift[nodes] - before[k:]
        w.filtered[nodes] = np.clip(w.filtered[nodes] + change, self.system.lower, self.system.upper)
        sweep.start[: w.count] = w.x[: w.count]
        if self._problem.robust:
            kernel.robust_step(k, 1e-6, 30)
        outcome = self._solve(k)
        last = w.count - 1
        if not self._read and self._ready:
            # The readings of the present are still to come, and their prediction has changed.
            sweep.expect(w.count)
            w.expected[last] += sweep.C[last, : sweep.ny] @ (w.x[last] - sweep.point[last])
        self._innovation[:] = w.y[last] - w.expected[last]
        return outcome

    def _solve(self, newest: int = -1) -> Outcome:
        kernel = self._kernel
        kernel.accepted = False
        outcome = self.solver.solve(kernel) if kernel.mixture is None else solve_from_modes(self.solver, kernel)
        if outcome.ok and not kernel.accepted:
            outcome = self._adopt(outcome)
        if not outcome.ok:
            outcome = self._fall_back(outcome)
        if not self._plain and self._ready:
            outcome = self._describe(outcome, newest)
        if self._restarted:
            outcome, self._restarted = replace(outcome, note=outcome.note or RESTARTED), False
        if kernel.inaccurate:
            self._warn_inaccurate()
        if not self._ready:
            return outcome
        w, sweep, bound = kernel.window, kernel.sweep, kernel.active is not None
        near = sweep.publish(w.count, bound)
        if bound and not kernel.accepted:
            # An interior-point method stops a little short of the bound.
            k, n = w.count - 1, sweep.n
            sweep.near[:] = np.minimum(w.x[k] - w.lower[k, :n], w.upper[k, :n] - w.x[k]) <= 1e-6 * self.system.typical
        elif not near:
            return outcome
        return self._flagged(outcome, sweep.near.tobytes())

    def _adopt(self, outcome: Outcome) -> Outcome:
        """Find the covariance at a solution that did not come from the kernel's own steps."""
        kernel = self._kernel
        w = kernel.window
        if not np.isfinite(w.x[: w.count]).all():
            return Outcome(False, "the solver returned NaN", outcome.iterations)
        if not kernel.linearise():
            return Outcome(False, kernel.reason, outcome.iterations)
        kernel.reweight(w.x)
        kernel.factor(0)
        kernel.hold(kernel.sweep.solve(w.count) == VIOLATED)
        finite = np.isfinite(kernel.sweep.cov[w.count - 1]).all()
        return outcome if finite else Outcome(False, "the covariance is not finite", outcome.iterations)

    def _describe(self, outcome: Outcome, newest: int) -> Outcome:
        kernel = self._kernel
        w = kernel.window
        if self._reader:
            self._z[:] = w.z[w.count - 1] = self._algebraic(w.count - 1)
        if not self._problem.robust:
            return outcome
        if w.weight[: w.count].max() > 1:
            # L1 weights a well-fitted reading far above its sensor's precision, which is no basis for a covariance.
            np.minimum(w.weight, 1, out=w.weight)
            kernel.factored = 0
        if kernel.factored < w.count:
            kernel.factor(kernel.factored)
        rejected = self._rejected(newest % w.count)[0]
        return replace(outcome, rejected=rejected) if rejected else outcome

    def _rejected(self, first: int) -> list[tuple[str, ...]]:
        far = (np.abs(self._kernel.residuals(self._kernel.window.x, first)) > REJECTION) & self._problem.losses.robust
        return [tuple(name for name, out in zip(self.model.outputs, row, strict=True) if out) for row in far.tolist()]

    def _first_weights(self, k: int) -> None:
        """Judge new readings against the spread of their prediction, so that a vague prior rejects none."""
        kernel = self._kernel
        w, sweep = kernel.window, kernel.sweep
        c = w.whiten[k] @ sweep.C[k, : sweep.ny]
        spread = np.sqrt(1 + np.abs(((c @ sweep.predicted[k]) * c).sum(axis=1)))
        w.weight[k] = np.minimum(self._problem.losses.evaluate(kernel.residuals(w.x, k)[:1] / spread)[1][0], 1)

    def _algebraic(self, k: int) -> Array:
        """z at node k of the solution; the last one found, if the equations have no solution there."""
        w, reader = self._kernel.window, self._reader
        assert reader is not None
        reader.x[0], reader.z[0], reader.u[:] = w.x[k], w.z[k], w.u[k]
        reader.run()
        return reader.z[0]

    def _refresh(self, expect: bool = True) -> bool:
        kernel = self._kernel
        if not kernel.linearise():
            return False
        kernel.factor(0)
        if expect:
            kernel.sweep.expect(kernel.window.count)
        return bool(np.isfinite(kernel.sweep.cov[kernel.window.count - 1]).all())

    def _fall_back(self, failure: Outcome) -> Outcome:
        """After a failed solve: a finite estimate now, and a window that the next sample can work with."""
        kernel, horizon = self._kernel, self._horizon
        w, sweep, k = kernel.window, kernel.sweep, kernel.window.count - 1
        w.x[: k + 1], w.costate[: k + 1] = sweep.start[: k + 1], 0
        usable = self._refresh(expect=False)
        if not usable or w.failed[:k].any():
            # The window itself is at fault, so go on from its prediction for this node.
            y, x, cov = w.y[k].copy(), w.x[k].copy(), sweep.predicted[k]
            horizon.restart(self._t, Gaussian(x, self._usable(cov)), w.z[k], w.u[k])
            self._mean[:], self._cov[:] = w.mean, w.cov
            self._ready = self._refresh()
            if not self._ready:
                return failure
            horizon.merge(0, y)
            k, sweep.start[0], kernel.accepted = 0, w.x[0], False
            retry = self.solver.solve(kernel) if usable else failure
            retry = self._adopt(retry) if retry.ok and not kernel.accepted else retry
            if retry.ok:
                return replace(retry, note=RESTARTED)
            w.x[0] = sweep.start[0]
            self._refresh(expect=False)
        w.failed[k] = 1
        surprise = np.linalg.norm(sweep.errors[k], inf)
        if not surprise < 1000:
            # No linearisation holds that far, so the reading is the likely cause.
            w.y[k], w.whiten[k] = np.nan, whitener(self.system.R, np.zeros(self.system.ny, dtype=bool))
            kernel.factor(k)
            failure = replace(failure, note=f"{failure.note}; the readings were left out")
        step = sweep.shift[k] - sweep.ahead[k]
        w.x[k] = np.clip(w.x[k] + (step if np.isfinite(step).all() else 0), self.system.lower, self.system.upper)
        kernel.hold(True)
        return failure

    def _recover(self, dt: float) -> None:
        """The model failed inside `predict`. Start a new window from the last estimate, moved on if that works."""
        system, kernel = self.system, self._kernel
        mover = system.mover(1, derive=True)
        mover.z[0], mover.u[:], mover.dt[0] = self._z, self._held, dt
        moved = False
        # If the last readings led to where the model fails, their prediction is the better start.
        for attempt, start in enumerate([self._mean, self._predicted][: 1 + self._read]):
            mover.x[0], mover.steps[0] = start, 0
            if moved := not mover.run() & FAILED:
                break
        if attempt or not moved:
            self._trouble = f"{kernel.reason}, so the window was restarted"
        self._restarted = True
        mean, A = (mover.out[0], mover.jacobian[0]) if moved else (self._mean.copy(), np.eye(system.n))
        with np.errstate(all="ignore"):
            cov = self._usable(algebra.propagate(A, self._cov, system.Q * (dt / self.dt)))
        self._horizon.restart(self._t, Gaussian(mean, cov), self._z, self._held)
        self._mean[:], self._cov[:] = kernel.window.x[0], cov
        self._read, self._ready = False, self._refresh()

    def _usable(self, cov: Array) -> Array:
        sound = (np.abs(cov) < 1e150).all() and (cov.diagonal() >= 0).all()
        return cov.copy() if sound else self.system.P0 + self.system.Q

    def _settings(self) -> dict[str, Any]:
        parts = {"solver": self.solver, "arrival": self._horizon.arrival, "discretization": self.system.discretization}
        return {
            **super()._settings(),
            "horizon": self._horizon.length if self._horizon.length < inf else None,
            **{key: type(part).__name__ for key, part in parts.items()},
            "loss": sorted({type(loss).__name__ for loss in self._problem.losses.each}),
            "constraints": self._problem.ng,
        }

    def _state(self) -> dict[str, Any]:
        return {"read": self._read, "ready": self._ready, **self._horizon.state()}

    def _load(self, state: dict[str, Any]) -> None:
        self._read, self._ready = bool(state["read"]), bool(state["ready"])
        self._horizon.load(state)


def _arrival_cost(arrival: Any, samples: int | None, seed: Any) -> Any:
    chosen = checks.choice(
        "arrival", arrival, arrival_cost.PRESETS, "start" if hasattr(arrival, "start") else "advance"
    )
    given = {key: value for key, value in (("samples", samples), ("seed", seed)) if value is not None}
    own = {field.name for field in fields(chosen)} if is_dataclass(chosen) else set()
    # A seed asks for a repeatable result, which an arrival cost that draws nothing gives anyway.
    if "samples" in given.keys() - own:
        raise InputError(f"samples: the arrival cost {type(chosen).__name__} draws no samples")
    given = {key: value for key, value in given.items() if key in own}
    return replace(chosen, **given) if given else chosen


def _at_bound(names: tuple[str, ...], outcome: Outcome, near: bytes) -> Outcome:
    return replace(outcome, at_bound=tuple(names[i] for i in np.flatnonzero(np.frombuffer(near))))
