"""The moving horizon estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from math import inf
from typing import Any

import numpy as np

from mhe import arrival_cost, solvers
from mhe._base import checks, kalman
from mhe._base.checks import Array, Bounds
from mhe._base.errors import InputError
from mhe._base.losses import Loss, LossName
from mhe._base.noise import Noise, Unknown, unwhitened
from mhe._base.results import OK, History, Known, Outcome, Rows
from mhe._base.threads import SMALLEST_THREADED
from mhe._calls.offers import EVERYTHING
from mhe._window import migration
from mhe._window.columns import IN_GAP, SAME_WHITENER
from mhe._window.constraints import stack
from mhe._window.problem import Objective, Problem
from mhe.arrival_cost import ArrivalCost, ArrivalName, EKFArrival, QRArrival, RunningArrivalCost, UKFArrival
from mhe.direct import DirectEstimator
from mhe.estimator import detached
from mhe.models.discretization import Automatic, Discretization, DiscretizationName
from mhe.models.model import Model
from mhe.models.system import Tuning
from mhe.solvers import RTI, SQP, Solver, SolverName, assessment, late_readings, outliers, remainder
from mhe.solvers.engine import Engine
from mhe.solvers.native import DECLINED, DONE, PREDICTING, REVISING, NativeKernel

LARGEST_WINDOW_BYTES = 8 * 2**30


class MHE(DirectEstimator):
    """Estimate by solving the window problem over the last `horizon` intervals (`horizon` + 1 readings).

    `x0` and `P0` are the prior at time 0. `Q` (per `dt`) and `R` are the process and sensor covariances. `estimate`
    names the unknown parameters. `solver`, `arrival`, `discretization` and `loss` each take a name or an object.
    `bounds` replace the model's, name by name. `samples` and `seed` go to an arrival cost that samples.
    `objective` is "marginal" where there are unknowns and otherwise "joint", the classical one. With `recover`, an
    estimate that is not `trusted` is challenged from other starts, and replaced if one is likelier.
    With `on_failure="raise"`, a failed step raises `EstimationError`.
    With `interpolate`, the inputs are linear between rows: all of them, or those that it names.

    solver          "sqp", "rti", "advanced-step" or "ipopt"
    arrival         "ekf", "qr", "ukf", "enkf", "particle", "mixture", "kde", "fixed" or "none"
    discretization  "auto", "collocation" or "shooting"
    loss            "huber", "fair", "l1", "cauchy" or "tukey", for all outputs or in a dict; by default least squares
    constraints     a list of comparisons, such as a + b <= 1 or a == b, and of `Constraint`
    """

    _offers = EVERYTHING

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
        estimate: Mapping[str, Unknown | Noise] | None = None,
        solver: SolverName | Solver = "sqp",
        arrival: ArrivalName | ArrivalCost | RunningArrivalCost = "ekf",
        discretization: DiscretizationName | Discretization = "auto",
        loss: LossName | Loss | Mapping[str, LossName | Loss | None] | None = None,
        bounds: Bounds | None = None,
        constraints: Sequence[Any] | Any = None,
        objective: Objective | None = None,
        recover: bool = True,
        samples: int | None = None,
        seed: Any = None,
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        length = self._length(horizon)
        chosen = checks.choice("solver", solver, solvers.PRESETS, "solve")
        past = arrival_cost.choose(arrival, samples, seed)
        tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R, "estimate": estimate, "discretization": discretization}
        tuning["interpolate"] = interpolate
        tuning |= {"objective": objective, "loss": loss, "constraints": constraints, "bounds": bounds}
        # A challenge compares likelihoods, which only these arrival costs keep count of.
        recover = checks.flag("recover", recover) and type(past) in (EKFArrival, QRArrival, UKFArrival)
        self._parts = model, detached(tuning), length, chosen, past, recover, on_failure, timing
        self._assemble(flexible=False)

    def _assemble(self, flexible: bool) -> None:
        model, tuning, length, chosen, past, recover, on_failure, timing = self._parts
        problem = Problem(model, flexible=flexible, **tuning)
        system = problem.system
        if LARGEST_WINDOW_BYTES < 32 * length * (system.n + system.ny) ** 2 < inf:
            raise InputError(f"horizon: {length} intervals of {system.n} states need more than the limit of 8 GiB")
        DirectEstimator.__init__(self, problem, length, chosen, past, recover, on_failure=on_failure, timing=timing)
        self._engine, self._direct, self._plain = None, None, self._calls_are_those_of(MHE)
        curvature = self._kernel.curvature if remainder.applies(problem) else None
        self._remainder = curvature and remainder.Remainder(self._kernel, curvature)
        if isinstance(self._kernel, NativeKernel) and type(chosen) in (RTI, SQP):
            forgetting = past.forgetting if type(past) is EKFArrival else 0
            members = {"forgetting": forgetting, "recovers": self._recovers, "watch": self._watch}
            self._engine = Engine(self._kernel, chosen, self._layout, self._values, **members)
            called = self._kernel.called_back
            self._guarded = any(f.can_raise or not self._deferring for f in called) or not self._plain
            wrapped = self._guarded or self._deferring or timing or system.n >= SMALLEST_THREADED
            if self._blind and not (wrapped or self._remainder):
                self._direct = self._engine.direct(self._held)

    def window(self) -> History:
        """The smoothed trajectory over the window: each node's estimate and covariance given all readings so far."""
        every, window, extra = self._smoothed(), self._window, self._window.extra
        intervals_left = np.cumsum(extra[::-1] == 0)[::-1] - (extra == 0)
        shown = (extra != IN_GAP) & (intervals_left <= self._window.length)
        shown[:-1] &= np.isnan(window.fresh[1:]).all(axis=1) | ~np.isnan(window.y[:-1]).all(axis=1)
        outcomes, drives = list(compress(every.outcomes, shown)), window.u[shown]
        known = Known(self._drive.inputs(drives), self._drive.parameters(drives, self._known.p))
        return History(self._layout, every.t[shown], every.values[shown], every.y[shown], outcomes, known=known)

    def _smoothed(self) -> History:
        window, sweep, layout = self._window, self._window.sweep, self._layout
        outcomes = [Outcome(False, "the solve at this sample failed") if failed else OK for failed in window.failed]
        history = History(layout, window.t.copy(), np.zeros((window.count, layout.size)), window.numbers, outcomes)
        history.mean[:], history.z[:], history.cov[:] = window.x, window.z, window.prior.cov
        history.innovation[:], history.innovation_cov[:] = history.y - window.expected, np.nan
        if not window.marks.linearised:
            return history
        self._kernel.factor()
        history.cov[:] = kalman.smooth(sweep.A, sweep.cov, sweep.slopes, sweep.cross, sweep.surprise)[1]
        history.innovation_cov[:] = self._expected_cov(slice(None))
        other = ~np.isclose(window.whiten, self._problem.full_whitener, SAME_WHITENER, 0).all(axis=(1, 2))
        for k in np.flatnonzero(other & ~np.isnan(history.y).all(axis=1)).tolist():
            history.innovation_cov[k] += unwhitened(window.whiten[k], self.system.R) - self.system.R
        for k in range(window.count if window.marks.constrained else 0):
            history.cov[k] = assessment.narrowed(window, k, history.cov[k])
        for k in range(window.count if self.system.nz else 0):
            self._read_at(k)
            history.z[k] = self._reader.z[0]
        if self._problem.robust:
            names = outliers.rejected(window, 0)
            history.outcomes = [replace(o, rejected=r) for o, r in zip(outcomes, names, strict=True)]
        history.outcomes = [self._monitor.judged(outcome) for outcome in history.outcomes]
        return history

    # The engine makes an ordinary call whole. The stages make it, or finish it, otherwise.

    def _predict(self, held: Array, dt: float) -> None:
        if self.system.varying and self._engine:
            self.system.prepare(dt, self._window.x[-1], self._window.z[-1], held)
        if self._engine and not self._engine.structure.forgetting:
            self._slide_first()
        verdict = self._engine.predict(held, dt, self._t) if self._engine else DECLINED
        if verdict == DECLINED:
            self._guard()
            self._move_on(held, [dt], self._t)
        elif verdict != DONE:
            self._finish()
        if self._remainder:
            self._remainder.after_predict()

    def _slide_first(self) -> None:
        """Ask an arrival cost that C does not have, so that C can do the rest of an ordinary `predict`."""
        window, marks = self._window, self._window.marks
        if window.length and marks.linearised and marks.read and not marks.challenging:
            self._guard()
            self._slide(coming=1)

    def _predict_gap(self, held: Array, span: float) -> None:
        usual = self._plain and not self.system.varying
        verdict = self._engine.predict(held, span, self._t, gap=True) if self._engine and usual else DECLINED
        if verdict == DECLINED:
            super()._predict_gap(held, span)
        elif verdict != DONE:
            self._finish()
        if self._remainder:
            self._remainder.after_predict()

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        """The periods inside a gap do not count towards the horizon, so a late reading still reaches back past it."""
        if self._holds_gap(spans):
            self._move_on(held, spans, self._t)
        else:
            super()._cross_gap(held, spans)

    def _holds_gap(self, spans: list[float]) -> bool:
        return bool(self._window.length and self._window.marks.extras + len(spans) <= self._window.gap_room)

    def _update(self, y: Array, u: Array) -> Outcome:
        engine = self._engine
        verdict = engine.update(y, u) if engine else DECLINED
        if not engine or verdict == DECLINED:
            self._guard()
            return self._assimilate(y, u)
        if verdict != DONE:
            return self._finish()
        if self._remainder:
            self._remainder.widen(self._cov)
        return self._annotated(engine.outcome) if self._note or engine.structure.inaccurate else engine.outcome

    def _update_beyond(self, y: Array, u: Array, sides: Array) -> Outcome:
        self._guard()
        return self._assimilate(y, u, sides=sides)

    def _finish(self) -> Any:
        """Take over where the engine failed. Returns the outcome, if that was in an update."""
        engine, outcome = self._engine, None
        if engine is None or not engine.structure.verdict:
            return None
        self._guard()
        if engine.structure.call == PREDICTING:
            window = self._window
            window.marks.kept, left = 0, np.flatnonzero(window.extra[:-1] != IN_GAP)[-1]
            self._finish_prediction(self._prepare_from(0), self._held, window.dt[left:-1].tolist(), self._t)
        else:
            self._kernel.accepted, outcome = False, engine.reported()
            outcome = self.solver.rescue(self._kernel, outcome) if type(self.solver) is SQP else outcome
            outcome = self._conclude(self._adopted(outcome))
            if engine.structure.call == REVISING:
                self._reconsider()
            else:
                outcome = self._judge(self._screened(outcome, absurd_fails=not self._problem.robust))
        engine.structure.verdict = DECLINED
        return outcome

    def _publish(self) -> None:
        super()._publish()
        if self._remainder:
            self._remainder.widen(self._cov)

    def _state(self) -> dict[str, Any]:
        return super()._state() | ({"remainder": self._remainder.root} if self._remainder else {})

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        if self._remainder:
            self._remainder.root = np.reshape(state.get("remainder", ()), (-1, self.system.n))

    def _keep(self) -> Any:
        return super()._keep(), self._engine and self._engine.structure.verdict

    def _give_back(self, kept: Any) -> None:
        super()._give_back(kept[0])
        if self._engine:
            self._engine.structure.verdict = kept[1]

    def _update_late(self, y: Array, u: Array | None, t: float, sides: Array | None) -> Outcome:
        outcome: Outcome = self._phase("update", self._take_late)(y, u, t, sides)
        return outcome

    def _take_late(self, y: Array, u: Array | None, t: float, sides: Array | None) -> Outcome:
        engine, tolerance, system = self._engine, self._time_tolerance(), self.system
        usual = self._plain and (u is None or not self._feedthrough) and sides is None
        usual = usual and not (system.varying or self._window.diffusion.size or system.model.periodic)
        verdict = engine.update_late(y, t, tolerance) if engine and usual else DECLINED
        if not engine or verdict == DECLINED:
            self._guard()
            k, on_grid = late_readings.locate(self._window, t, tolerance)
            return self._revise(y, u, sides, k, None if on_grid else t)
        if verdict != DONE:
            return self._finish()
        if self._remainder:
            self._remainder.widen(self._cov)
        return self._annotated(engine.reported()) if self._note or engine.structure.inaccurate else engine.reported()

    def _run_block(self, rows: Rows, results: Array) -> tuple[list[Outcome], bool]:
        if not (self._engine and self._plain and self._engine.structure.forgetting) or self._note or self._remainder:
            return [], False
        if self._window.marks.settling:
            return [], False
        self.system.coming[:] = self.system.Q
        crossed = self._engine.run(rows, results)
        if self._kernel.inaccurate:
            self._warn_inaccurate()
        return crossed

    # A window keeps its nodes' parameters and diffusions apart only once they differ, since that costs time.

    def _make_room(self, tuning: Tuning) -> None:
        other_p = self._started and not np.array_equal(tuning.p, self.system.p)
        if not self.system.flexible and (other_p or (tuning.diffuses and not self._window.diffusion.size)):
            self._rebuild(detached(self._snapshot()))

    def _rebuild(self, state: dict[str, Any]) -> None:
        parts = vars(self).copy()
        try:
            self._assemble(flexible=True)
            self._resume(state)
        except BaseException:
            vars(self).update(parts)
            raise

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | ({"flexible": True} if self.system.flexible else {})

    def _resume(self, state: dict[str, Any]) -> None:
        if state.get("flexible") and not self.system.flexible:
            self._rebuild(state)
        elif self.system.flexible and not state.get("flexible"):
            super()._resume(migration.with_parameters(state, state.get("tuning.p", self.system.built.p)))
        else:
            super()._resume(state)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        arguments, options = super()._arguments()
        if options.get("constraints") is not None:
            options = {**options, "constraints": stack(self._parts[0], options["constraints"])}
        return arguments, options

    def _length(self, horizon: Any) -> float:
        return checks.whole("horizon", horizon)

    def _settings(self) -> dict[str, Any]:
        parts = {"solver": self.solver, "arrival": self._arrival, "discretization": self.system.discretization}
        return {
            **super()._settings(),
            "horizon": self._window.length if self._window.length < inf else None,
            **{key: type(part).__name__ for key, part in parts.items()},
            # The default was collocation once, and either can go on from the other's window.
            **({"discretization": "Collocation"} if type(self.system.discretization) is Automatic else {}),
            "loss": sorted({type(loss).__name__ for loss in self._problem.losses.each}),
            "constraints": self._problem.ng,
            "objective": self._problem.objective,
            **self._problem.fingerprints(),
        }
