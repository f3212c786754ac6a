"""The moving horizon estimator."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache, partial
from math import inf
from typing import Any

import numpy as np

from mhe import arrival_cost, checks, late_readings, outliers, recovery, solvers
from mhe.checks import Array, Bounds
from mhe.errors import InputError
from mhe.estimator import Estimator
from mhe.filters import algebra
from mhe.horizon import Horizon
from mhe.models.model import Model
from mhe.noise import Unknown
from mhe.problem import Problem
from mhe.results import OK, History, Outcome
from mhe.solvers.kernel import Kernel
from mhe.solvers.multistart import solve_from_modes

LARGEST_WINDOW_BYTES = 8 * 2**30


class MHE(Estimator):
    """Estimate by solving the `Problem` over the last `horizon` intervals (`horizon` + 1 readings).

    `x0` and `P0` are the prior at time 0. `Q` (per `dt`) and `R` are the process and sensor covariances. `estimate`
    names the unknown parameters. `solver`, `arrival`, `discretization` and `loss` each take a name or an object.
    `bounds` replace the model's, name by name. `samples` and `seed` go to an arrival cost that samples.
    With `on_failure="raise"`, a failed step raises `EstimationError`.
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
            outcomes = [replace(o, rejected=r) for o, r in zip(outcomes, outliers.rejected(kernel, 0), strict=True)]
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
        if not self._read:
            self._pass_unread()
        self._predicted = kernel.sweep.start[kernel.window.count - 1]
        if not (self._ready and self._horizon.advance(dt, self._t)):
            self._recover(dt)
            return
        self._read = False
        if kernel.mixture is not None or self._problem.robust:
            kernel.reweight(kernel.window.x)
        kernel.factor(0)
        kernel.sweep.expect(kernel.window.count)
        if self._prepare:
            self._prepare(kernel)

    def _pass_unread(self) -> None:
        """A sample without an update: its estimate is its prediction."""
        w = self._kernel.window
        if not self._ready and self._feedthrough:
            w.u[w.count - 1] = self._held
            self._ready = self._refresh()
        if self._ready:
            self._kernel.sweep.publish(w.count, bool(w.bound[w.count - 1]))

    def _update(self, complete: bool) -> Outcome:
        kernel = self._kernel
        w = kernel.window
        if complete and self._ready and not (self._read or self._feedthrough):
            kernel.sweep.receive(w.count)
            if kernel.factored == w.count:
                kernel.factored -= 1
        elif not self._receive():
            self._innovation[:] = np.nan
            return Outcome(False, kernel.reason)
        self._read = True
        if self._problem.robust:
            outliers.weigh_new_readings(kernel, kernel.window.count - 1)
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
        k, on_grid = late_readings.locate(self._horizon, t, self._time_tolerance())
        return self._phase("update", self._revise)(k, None if on_grid else t, u)

    def _revise(self, k: int, between: float | None, u: Array | None) -> Outcome:
        kernel = self._kernel
        node = late_readings.place(self._horizon, self._y, u, k, between) if self._ready else None
        if node is None:
            self._ready = False
            return Outcome(False, f"the late reading was not used: {kernel.reason}")
        outcome = self._solve(node)
        w, sweep, last = kernel.window, kernel.sweep, kernel.window.count - 1
        if not self._read and self._ready:
            # The readings of the present are still to come, and their prediction has changed.
            sweep.expect(w.count)
            w.expected[last] = sweep.outputs(w.x, slice(last, w.count))[0]
        self._innovation[:] = w.y[last] - w.expected[last]
        return outcome

    def _solve(self, newest: int = -1) -> Outcome:
        kernel = self._kernel
        outcome = self._attempt()
        if not outcome.ok:
            outcome, self._ready = recovery.after_solve(self._horizon, self._attempt, outcome)
            self._mean[:], self._cov[:] = kernel.window.x[0], kernel.window.cov  # stands if nothing is published
        if not self._plain and self._ready:
            outcome = self._describe(outcome, newest)
        if self._restarted:
            outcome, self._restarted = replace(outcome, note=outcome.note or recovery.RESTARTED), False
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

    def _attempt(self) -> Outcome:
        kernel = self._kernel
        kernel.accepted = False
        outcome = self.solver.solve(kernel) if kernel.mixture is None else solve_from_modes(self.solver, kernel)
        if outcome.ok and not kernel.accepted and not kernel.adopt():
            return Outcome(False, kernel.reason, outcome.iterations)
        return outcome

    def _describe(self, outcome: Outcome, newest: int) -> Outcome:
        kernel = self._kernel
        w = kernel.window
        if self._reader:
            self._z[:] = w.z[w.count - 1] = self._algebraic(w.count - 1)
        if not self._problem.robust:
            return outcome
        outliers.settle_weights(kernel)
        rejected = outliers.rejected(kernel, min(newest, w.count - 1) % w.count)[0]
        return replace(outcome, rejected=rejected) if rejected else outcome

    def _algebraic(self, k: int) -> Array:
        """z at node k of the solution; the last one found, if the equations have no solution there."""
        w, reader = self._kernel.window, self._reader
        assert reader is not None
        reader.x[0], reader.z[0], reader.u[:] = w.x[k], w.z[k], w.u[k]
        reader.run()
        return reader.z[0]

    def _refresh(self) -> bool:
        usable = self._kernel.refresh()
        if usable:
            self._kernel.sweep.expect(self._kernel.window.count)
        return usable

    def _recover(self, dt: float) -> None:
        """The window could not be moved on, so start a new one at the new time."""
        kernel = self._kernel
        # If the last readings led to where the model fails, their prediction is the better start.
        starts = [self._mean, self._predicted] if self._read and self._ready else [self._mean]
        prior, predicted = recovery.after_prediction(self.system, starts, self._cov, self._z, self._held, dt)
        if not predicted:
            self._trouble = f"{kernel.reason}, so the window was restarted"
        self._horizon.restart(self._t, prior, self._z, self._held)
        self._mean[:], self._cov[:] = kernel.window.x[0], prior.cov
        self._read, self._restarted, self._ready = False, True, self._refresh()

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
        return {"read": self._read, "ready": self._ready, "restarted": self._restarted, **self._horizon.state()}

    def _load(self, state: dict[str, Any]) -> None:
        self._read, self._ready = bool(state["read"]), bool(state["ready"])
        self._restarted = bool(state["restarted"])
        self._horizon.load(state)


def _arrival_cost(arrival: Any, samples: int | None, seed: Any) -> Any:
    method = "start" if hasattr(arrival, "start") else "advance"
    chosen = checks.choice("arrival", arrival, arrival_cost.PRESETS, method)
    given = {key: value for key, value in (("samples", samples), ("seed", seed)) if value is not None}
    own = {field.name for field in fields(chosen)} if is_dataclass(chosen) else set()
    # A seed asks for a repeatable result, which an arrival cost that draws nothing gives anyway.
    if "samples" in given.keys() - own:
        raise InputError(f"samples: the arrival cost {type(chosen).__name__} draws no samples")
    given = {key: value for key, value in given.items() if key in own}
    return replace(chosen, **given) if given else chosen


def _at_bound(names: tuple[str, ...], outcome: Outcome, near: bytes) -> Outcome:
    return replace(outcome, at_bound=tuple(names[i] for i in np.flatnonzero(np.frombuffer(near))))
