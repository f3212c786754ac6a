"""The moving horizon estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, Literal

import numpy as np

from mhe import arrival_cost, solvers
from mhe._base import checks, kalman
from mhe._base.checks import Array, Bounds
from mhe._base.errors import InputError
from mhe._base.losses import Loss, LossName
from mhe._base.noise import Unknown
from mhe._base.priors import Gaussian
from mhe._base.results import OK, History, Outcome, Rows
from mhe._window.objective import node_values
from mhe._window.problem import Problem
from mhe._window.window import Whitener, Window
from mhe.arrival_cost import ArrivalCost, ArrivalName, EKFArrival, RunningArrivalCost
from mhe.arrival_cost.departure import next_prior
from mhe.estimator import Estimator, group
from mhe.models.discretization import Discretization, DiscretizationName
from mhe.models.model import Model
from mhe.solvers import RTI, SQP, Solver, SolverName, late_readings, outliers, recovery
from mhe.solvers.engine import Engine
from mhe.solvers.multistart import solve_from_modes
from mhe.solvers.native import DECLINED, DONE, NativeKernel, build_kernel

LARGEST_WINDOW_BYTES = 8 * 2**30
# An interior-point method stops short of an active bound, by up to this share of the magnitude.
INTERIOR_GAP = 1e-6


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
        objective: Literal["marginal", "joint"] | None = None,
        solver: SolverName | Solver = "sqp",
        arrival: ArrivalName | ArrivalCost | RunningArrivalCost = "ekf",
        discretization: DiscretizationName | Discretization = "collocation",
        loss: LossName | Loss | Mapping[str, LossName | Loss | None] | None = None,
        bounds: Bounds | None = None,
        constraints: Sequence[Any] | Any = None,
        samples: int | None = None,
        seed: Any = None,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        length = self._length(horizon)
        self.solver = checks.choice("solver", solver, solvers.PRESETS, "solve")
        self._arrival = arrival_cost.choose(arrival, samples, seed)
        tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
        self._problem = problem = Problem(model, objective=objective, loss=loss, constraints=constraints, bounds=bounds, **tuning)
        system = problem.system
        if LARGEST_WINDOW_BYTES < 32 * length * (system.n + system.ny) ** 2 < inf:
            raise InputError(f"horizon: {horizon} intervals of {system.n} states need more than the limit of 8 GiB")
        super().__init__(system, on_failure=on_failure, timing=timing)
        self._window = Window(problem, length)
        self._kernel = kernel = build_kernel(self._window, self._stopwatch)
        self._engine = None
        if isinstance(kernel, NativeKernel) and type(self.solver) in (RTI, SQP) and 0:
            forgetting = self._arrival.forgetting if type(self._arrival) is EKFArrival else 0
            self._engine = Engine(kernel, self.solver, forgetting, self._layout, self._values)
        self._next_prior = self._timed("arrival", next_prior)
        self._reader = system.reader(1) if system.nz else None
        self._restarted = False
        # Outputs that depend on an input cannot be evaluated before one is known.
        self._restart(0.0, Gaussian(system.mean, system.P0), self._z, self._u, linearise=not self._feedthrough)

    def window(self) -> History:
        """The smoothed trajectory over the window: each node's estimate and covariance given all readings so far."""
        window, sweep, layout = self._window, self._window.sweep, self._layout
        outcomes = [Outcome(False, "the solve at this sample failed") if failed else OK for failed in window.failed]
        history = History(layout, window.t.copy(), np.zeros((window.count, layout.size)), window.y.copy(), outcomes)
        history.mean[:], history.z[:], history.cov[:] = window.x, window.z, window.prior.cov
        history.innovation[:], history.innovation_cov[:] = window.y - window.expected, np.nan
        if not window.marks.linearised:
            return history
        self._kernel.factor()
        history.cov[:] = kalman.smooth(sweep.A, sweep.cov, sweep.slopes, sweep.cross, sweep.surprise)[1]
        history.innovation_cov[:] = self._expected_cov(slice(None))
        for k in range(window.count if self._reader else 0):
            history.z[k] = self._algebraic(k)
        if self._problem.robust:
            history.outcomes = [
                replace(o, rejected=r) for o, r in zip(outcomes, outliers.rejected(window, 0), strict=True)
            ]
        return history

    # The calls. The engine makes an ordinary one whole; the stages below make it, or finish it, otherwise.

    def _predict(self, held: Array, dt: float) -> None:
        verdict = self._engine.predict(held, dt, self._t) if self._engine else DECLINED
        if verdict == DECLINED:
            self._move_on(held, dt, self._t)
        elif verdict != DONE:
            self._prepare(held, dt, self._t)

    def _update(self, y: Array, u: Array) -> Outcome:
        engine = self._engine
        verdict = engine.update(y, u) if engine else DECLINED
        if not engine or verdict == DECLINED:
            return self._assimilate(y, u)
        if verdict != DONE:
            self._kernel.accepted = False
            rescued = self.solver.rescue(self._kernel, engine.outcome) if type(self.solver) is SQP else engine.outcome
            return self._conclude(self._adopted(rescued))
        return self._annotated(engine.outcome) if self._restarted or engine.structure.inaccurate else engine.outcome

    def _update_late(self, y: Array, u: Array | None, t: float) -> Outcome:
        k, on_grid = late_readings.locate(self._window, t, self._time_tolerance())
        outcome: Outcome = self._phase("update", self._revise)(y, u, k, None if on_grid else t)
        return outcome

    def _run_block(self, rows: Rows, results: Array) -> tuple[list[Outcome], bool]:
        own_calls = all(getattr(type(self), name) is getattr(MHE, name) for name in _CALLS)
        if not self._engine or not own_calls or self._restarted:
            return [], False
        crossed = self._engine.run(rows, results)
        self._annotated(OK)
        return crossed

    # The stages of `predict`

    def _move_on(self, held: Array, dt: float, t: float, noise: Array | None = None) -> None:
        """Go to time t, across an interval whose Q is `noise`, or by default the system's."""
        window = self._window
        if not window.marks.read:
            self._pass_unread(held)
        if not window.marks.linearised:
            self._restart_ahead([self._mean], held, dt, t)
            return
        if window.length:
            self._slide(coming=1)
        self._kernel.reserve(window.count + 1)
        window.add_node(t, dt, held, noise)
        self._prepare(held, dt, t)

    def _pass_unread(self, held: Array) -> None:
        """A sample without an update: its estimate is its prediction."""
        if self._feedthrough and not self._window.marks.linearised:
            self._window.set_input(-1, held)
            self._refresh()
        if self._window.marks.linearised:
            self._publish()

    def _slide(self, coming: int) -> None:
        while self._window.overfull(coming):
            self._kernel.factor()
            self._window.slide(self._next_prior(self._running_arrival, self._window))

    def _prepare(self, held: Array, dt: float, t: float) -> None:
        """Linearise and factorise a window that has just got a new node."""
        kernel, window = self._kernel, self._window
        if not kernel.linearise(extend=True):
            # If the last readings led to where the model fails, their prediction is the better start.
            self._restart_ahead([self._mean, window.sweep.start[-2]], held, dt, t)
            return
        self._slide(coming=0)
        kernel.reweight()
        kernel.factor()
        self._expect()
        if prepare := getattr(self.solver, "prepare", None):
            kernel.marginalise()
            prepare(kernel)

    def _restart_ahead(self, starts: list[Array], held: Array, dt: float, t: float) -> None:
        prior, predicted = recovery.after_prediction(self.system, starts, self._cov, self._z, held, dt)
        if not predicted:
            self._trouble = f"{self._kernel.reason}, so the window was restarted"
        self._restart(t, prior, self._z, held)
        self._mean[:], self._cov[:], self._restarted = self._window.x[0], prior.cov, True

    # The stages of `update`

    def _assimilate(self, y: Array, u: Array, whitener: Whitener | None = None) -> Outcome:
        """Take readings at the present time. `whitener` gives their T, where that does not follow from R."""
        window = self._window
        if not self._find_node(y, u):
            self._innovation[:] = np.nan
            return Outcome(False, self._kernel.reason)
        window.add_readings(-1, y, whitener)
        window.marks.read = True
        self._innovation[:], self._innovation_cov[:] = y - window.expected[-1], self._expected_cov(-1)
        if self._problem.robust:
            outliers.weigh_new_readings(window, window.count - 1)
        return self._conclude(self._solve())

    def _find_node(self, y: Array, u: Array) -> bool:
        """Make the last node one that can take these readings, linearised for the input u."""
        kernel, window = self._kernel, self._window
        changed = self._feedthrough and not np.array_equal(window.u[-1], u)
        if window.marks.read and (changed or not np.isnan(window.y[-1] + y).all()):
            # A second reading from one sensor is a second piece of evidence, as it is to a filter.
            kernel.reserve(window.count + 1)
            window.insert_node(window.count - 1, float(window.t[-1]))
        if not changed:
            return bool(window.marks.linearised) or self._refresh()
        window.set_input(-1, u)
        unmoved = window.marks.linearised and np.array_equal(window.x[-1], window.sweep.point[-1])
        if unmoved and kernel.evaluate(window.count - 1):
            self._expect()
            return True
        return self._refresh()

    def _revise(self, y: Array, u: Array | None, k: int, between: float | None) -> Outcome:
        """Take readings that belong at node k, or `between` it and the next."""
        window = self._window
        node = late_readings.place(self._kernel, y, u, k, between) if window.marks.linearised else None
        if node is None:
            return Outcome(False, f"the late reading was not used: {self._kernel.reason}")
        outcome = self._conclude(self._solve(), node)
        if window.marks.linearised and not window.marks.read:
            # The readings of the present are still to come, and their prediction has changed.
            window.expect(-1, node_values(window, window.x, window.count - 1)[0, : self.system.ny])
        self._innovation[:] = window.y[-1] - window.expected[-1]
        return outcome

    def _solve(self) -> Outcome:
        kernel, mixture = self._kernel, self._window.mixture
        if not hasattr(self.solver, "prepare"):
            kernel.marginalise()
        kernel.begin()
        return self._adopted(solve_from_modes(self.solver, kernel, mixture) if mixture else self.solver.solve(kernel))

    def _adopted(self, outcome: Outcome) -> Outcome:
        if outcome.ok and not self._kernel.accepted and not self._kernel.adopt():
            return Outcome(False, self._kernel.reason, outcome.iterations)
        return outcome

    def _conclude(self, outcome: Outcome, newest: int = -1) -> Outcome:
        """Recover if the solve failed, and publish the estimate. The `newest` readings are at that node."""
        window = self._window
        if not outcome.ok:
            outcome = recovery.after_solve(self._kernel, self._restart, self._solve, outcome)
        if not window.marks.linearised:
            self._mean[:], self._cov[:] = window.x[0], window.prior.cov
            return self._annotated(outcome)
        if self._reader:
            self._z[:] = self._algebraic(-1)
            window.set_algebraic(-1, self._z)
        if self._problem.robust:
            outliers.settle_weights(self._kernel)
            outcome = replace(
                outcome, rejected=outliers.rejected(window, min(newest, window.count - 1) % window.count)[0]
            )
        self._publish()
        return self._annotated(replace(outcome, at_bound=self._at_bound()))

    def _at_bound(self) -> tuple[str, ...]:
        window, system = self._window, self.system
        gaps = np.minimum(self._mean - window.lower[-1, : system.n], window.upper[-1, : system.n] - self._mean)
        interior = window.marks.constrained and not self._kernel.accepted
        near = gaps <= (INTERIOR_GAP * system.typical if interior else self._problem.resolution)
        return tuple(system.names[i] for i in np.flatnonzero(near))

    def _annotated(self, outcome: Outcome) -> Outcome:
        if self._kernel.inaccurate:
            self._warn_inaccurate()
        restarted, self._restarted = self._restarted, False
        return replace(outcome, note=recovery.RESTARTED) if restarted and not outcome.note else outcome

    # What the stages share

    def _restart(self, t: float, prior: Gaussian, z: Array, u: Array, linearise: bool = True) -> bool:
        """Begin again from one node without readings. False if it could not be linearised."""
        self._window.restart(t, prior, z, u)
        self._kernel.kept.clear()
        start = getattr(self._arrival, "start", None)
        own = Gaussian(prior.mean.copy(), prior.cov.copy())
        self._running_arrival = start(self.system, own) if start else self._arrival
        return linearise and self._refresh()

    def _refresh(self) -> bool:
        if usable := self._kernel.refresh():
            self._expect()
        return usable

    def _expect(self) -> None:
        self._window.expect(-1, self._window.sweep.E[-1, : self.system.ny])

    def _expected_cov(self, nodes: int | slice) -> Array:
        C = self._window.sweep.C[nodes, : self.system.ny]
        return C @ self._window.sweep.predicted[nodes] @ C.mT + self.system.R

    def _publish(self) -> None:
        self._mean[:], self._cov[:] = self._window.x[-1], self._window.sweep.cov[-1]

    def _algebraic(self, k: int) -> Array:
        """z at node k of the solution; the last one found, if the equations have no solution there."""
        window, reader = self._window, self._reader
        assert reader is not None
        reader.x[0], reader.z[0], reader.u[:] = window.x[k], window.z[k], window.u[k]
        reader.run()
        return reader.z[0]

    def _length(self, horizon: Any) -> float:
        return checks.whole("horizon", horizon)

    def _set_clock(self, t: float) -> None:
        super()._set_clock(t)
        if not self._started:
            self._window.set_time(t)

    def _settings(self) -> dict[str, Any]:
        parts = {"solver": self.solver, "arrival": self._arrival, "discretization": self.system.discretization}
        return {
            **super()._settings(),
            "horizon": self._window.length if self._window.length < inf else None,
            **{key: type(part).__name__ for key, part in parts.items()},
            "loss": sorted({type(loss).__name__ for loss in self._problem.losses.each}),
            "constraints": self._problem.ng,
        }

    def _state(self) -> dict[str, Any]:
        arrival = self._running_arrival.state() if hasattr(self._running_arrival, "state") else {}
        state = {f"solver.{key}": value for key, value in self._kernel.kept.items()}
        state |= {f"arrival.{key}": value for key, value in arrival.items()}
        return {"restarted": self._restarted, **self._window.state(), **state}

    def _load(self, state: dict[str, Any]) -> None:
        self._kernel.reserve(len(state["window.t"]))
        self._window.load(state)
        self._restarted, self._kernel.kept = bool(state["restarted"]), group(state, "solver")
        if hasattr(self._running_arrival, "load"):
            self._running_arrival.load(group(state, "arrival"))
        self._kernel.factor()


_CALLS = ("update", "predict", "_update", "_predict")
