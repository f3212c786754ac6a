"""The stages of MHE's `predict` and `update`. _engine/engine.c is their twin for an ordinary sample."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mhe._base import readings
from mhe._base.checks import Array
from mhe._base.noise import whitener as whitener_of
from mhe._base.priors import Gaussian
from mhe._base.results import Outcome
from mhe._base.trust import Doubt
from mhe._window.objective import node_values
from mhe._window.problem import Problem
from mhe._window.window import Whitener, Window
from mhe.arrival_cost.departure import collapsed, next_prior
from mhe.estimator import Estimator, group
from mhe.solvers import IPOPT, RTI, SQP, Solver, assessment, late_readings, outliers, recovery, staleness
from mhe.solvers.challenge import Challenger
from mhe.solvers.kernel import Kernel
from mhe.solvers.multistart import solve_from_modes
from mhe.solvers.native import NativeKernel, compile_for
from mhe.solvers.reasons import Reason
from mhe.solvers.refinement import solve_marginal
from mhe.solvers.settling import solve_settled
from mhe.solvers.sqp import onto_kinks

# An interior-point method stops short of an active bound, by up to this share of the magnitude.
INTERIOR_GAP = 1e-6


class StagedEstimator(Estimator):
    """A window, moved and solved one named stage at a time. With `recover`, a doubt starts a challenge."""

    def __init__(
        self, problem: Problem, length: float, solver: Solver, arrival: Any, recover: bool, **common: Any
    ) -> None:
        system, compiled = problem.system, compile_for(problem)
        super().__init__(system, **common)
        self._problem, self.solver, self._arrival = problem, solver, arrival
        self._window = Window(problem, length)
        parts = self._window, self._stopwatch
        self._kernel = NativeKernel(*parts, *compiled) if compiled else Kernel(*parts)
        self._recovers = recover and bool(self._window.rival_mean.size)
        self._watch.screening = self._screens_or_is_limited()
        self._challenger: Challenger | None = None
        self._next_prior = self._timed("arrival", next_prior)
        self._reader = system.reader(1)
        self._note = ""  # what `predict` has to tell, for the next estimate's status
        # Outputs that depend on an input cannot be evaluated before one is known.
        self._restart(0.0, Gaussian(system.mean, system.P0), self._z, self._u, linearise=not self._feedthrough)

    # The stages of `predict`

    def _move_on(self, held: Array, spans: list[float], t: float, noise: Array | None = None) -> None:
        """Go to time t across an interval, or the periods of a gap. Their Q is `noise`, or by default the system's."""
        window = self._window
        if not window.marks.read:
            self._pass_unread(held)
        if window.marks.linearised and window.marks.challenging:
            self._challenge()
        if not window.marks.linearised:
            self._restart_ahead([self._mean], self._cov, held, sum(spans), t)
            return
        self._kernel.set_deadline(getattr(self.solver, "time_budget", None))
        self._kernel.factor()
        if window.length:
            self._slide(coming=1)
        if isinstance(self.solver, RTI) and not self._problem.linear:
            self._finish_prediction(self._extend_lagging(self.solver.tolerance, held, spans, t, noise), held, spans, t)
        else:
            # A solve that converged has left the older nodes linearised where they are, and their weights settled.
            converged = type(self.solver) is SQP and not self.solver.suboptimal
            first = (window.count - 1) * (self._problem.linear or converged)
            self._add_nodes(held, spans, t, noise)
            self._finish_prediction(self._prepare_from(first, 0 if self._problem.linear else first), held, spans, t)

    def _pass_unread(self, held: Array) -> None:
        """A sample without an update: its estimate is its prediction."""
        if self._feedthrough and not self._window.marks.linearised:
            self._window.set_input(-1, held)
            self._refresh()
        if self._window.marks.linearised:
            self._publish()

    def _challenge(self) -> None:
        window = self._window
        self._challenger = self._challenger or Challenger(window)
        self._kernel.factor()
        if likelier := self._challenger.advance(self._hurried, self._monitor.jumped):
            window.adopt(*likelier)
            self._start_arrival(likelier[0])
            self._monitor.forget()
            if self._kernel.refresh() and isinstance(self.solver, RTI):
                assessment.smooth_adopted(self._kernel)

    def _slide(self, coming: int) -> None:
        """Make room for so many nodes."""
        window = self._window
        while window.overfull(coming):
            with window.first_nodes(2):
                self._kernel.factor()
            prior = self._next_prior(
                self._running_arrival, window, self.solver.tolerance if isinstance(self.solver, RTI) else 0
            )
            if collapsed(prior, window):
                self._note = "the arrival cost's covariance has collapsed"
                self._monitor.unsettle()
            window.slide(prior)

    def _add_nodes(self, held: Array, spans: list[float], t: float, noise: Array | None) -> None:
        kernel, window = self._kernel, self._window
        kernel.reserve(window.count + len(spans))
        for span in spans[:-1]:
            window.add_node(window.t[-1] + span, span, held, in_gap=True)
            held = self._drive.later(held, span)
            crossed = kernel.integrate(window.count - 2, window.count - 1)
            window.seed(-1, window.sweep.F[-2] if crossed else window.x[-2])
        window.add_node(t, spans[-1], held, noise)

    def _extend_lagging(self, tolerance: float, held: Array, spans: list[float], t: float, noise: Array | None) -> bool:
        """Add the nodes under RTI, whose older ones have moved since they were linearised. False if the model fails."""
        kernel, window, left = self._kernel, self._window, -1 - len(spans)
        kernel.factor()
        before = assessment.linear_estimate(window, -1)
        kernel.reweight(tolerance=tolerance)
        kernel.factor()
        weighted, (first, stale) = assessment.linear_estimate(window, -1), staleness.first_renewed(window, tolerance)
        staleness.keep_elements(window, stale, tolerance)
        self._add_nodes(held, spans, t, noise)

        def moved(estimate: Array) -> float:
            return assessment.lag(window, estimate, assessment.linear_estimate(window, left))

        if first and not self._prepare_from(first, window.count + left):
            return False
        due = staleness.due(window)
        expected = max(staleness.QUIET_SHARE * tolerance if due else tolerance, window.marks.sway * stale)
        if first and moved(weighted) < expected and moved(before) <= assessment.CATCHING_UP:
            window.marks.kept = 0 if due else window.marks.kept + 1
        elif self._prepare_from(0):
            staleness.note_renewal(window, stale, weighted, left)
        else:
            return False
        assessment.catch_up(kernel, before, left)
        return True

    def _prepare_from(self, first: int, first_weighted: int = 0) -> bool:
        """Linearise and factorise a window with new nodes, from node `first` on."""
        kernel = self._kernel
        if usable := kernel.linearise(extend=True, first=first):
            kernel.allow()
            kernel.reweight(first_weighted)
            kernel.factor()
        return usable

    def _finish_prediction(self, prepared: bool, held: Array, spans: list[float], t: float) -> None:
        kernel, window, left = self._kernel, self._window, -1 - len(spans)
        if not prepared:
            # If the last readings led to where the model fails, their prediction is the better start.
            self._restart_ahead([self._mean, window.sweep.start[left]], window.sweep.cov[left], held, sum(spans), t)
            return
        if not window.length:
            kernel.marginalise()
            self._slide(coming=0)
            kernel.reweight()
            kernel.factor()
        self._expect()
        if not window.marks.kept and (prepare := getattr(self.solver, "prepare", None)):
            kernel.marginalise()
            prepare(kernel)

    def _restart_ahead(self, starts: list[Array], cov: Array, held: Array, dt: float, t: float) -> None:
        prior, predicted = recovery.after_prediction(self._problem, starts, cov, self._z, held, dt)
        if not predicted:
            self._trouble = f"{self._kernel.reason}, so the window was restarted"
        self._restart_after_failure(t, prior, self._z, self._drive.later(held, dt))
        self._mean[:], self._cov[:], self._note = self._window.x[0], prior.cov, recovery.RESTARTED

    # The stages of `update`

    def _assimilate(self, y: Array, u: Array, whitener: Whitener | None = None, sides: Array | None = None) -> Outcome:
        """Take readings at the present time. `whitener` gives their T, where that does not follow from R."""
        window = self._window
        if not self._find_node(y, u):
            self._innovation[:] = np.nan
            return Outcome(False, self._kernel.reason)
        self._innovation_cov[:] = self._expected_cov(-1)
        taken, R, log = self._screened_readings(y, sides, window.expected[-1])
        self._add_readings(-1, y, sides, taken, R, whitener)
        window.marks.read = True
        if self._problem.robust:
            outliers.weigh_new_readings(window, window.count - 1)
        self._kernel.factor()
        before, variances = assessment.linear_estimate(window, -1), self._cov.diagonal().copy()
        outcome = self._conclude(self._solve())
        if outcome.ok and not self._problem.linear:
            assessment.note_collapse(window, variances)
            if not isinstance(self.solver, RTI):
                assessment.note_leap(window, before)
        outcome = replace(outcome, log_beyond=log) if log else outcome
        return self._judge(self._screened(outcome, absurd_fails=not self._problem.robust))

    def _add_readings(
        self, k: int, y: Array, sides: Array | None, taken: Array, R: Array, whitener: Whitener | None = None
    ) -> None:
        """Give node k what is `taken` of the readings y, with the covariance R that goes with any stand-ins."""
        self._window.add_readings(k, taken, whitener if sides is None else partial(whitener_of, R))
        if sides is not None:
            self._window.add_limits(k, y, sides, np.sqrt(self.system.R.diagonal()))

    def _find_node(self, y: Array, u: Array) -> bool:
        """Make the last node one that can take these readings, linearised for the input u."""
        kernel, window = self._kernel, self._window
        changed = self._feedthrough and not np.array_equal(window.u[-1], u)
        if window.marks.read and (changed or not (np.isnan(y).all() or window.takes(-1, y))):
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

    def _revise(self, y: Array, u: Array | None, sides: Array | None, k: int, between: float | None) -> Outcome:
        """Take readings that belong at node k, or `between` it and the next."""
        window = self._window
        found = late_readings.find_node(self._kernel, y, u, k, between) if window.marks.linearised else None
        if found is None:
            return Outcome(False, f"the late reading was not used: {self._kernel.reason}")
        node, y = found
        expected, spread = node_values(window, window.x, node)[0, : self.system.ny], self._expected_cov(node)
        miss = y - expected if sides is None else readings.misses(y, sides, expected)
        taken = self._monitor.screen(y, miss, spread)
        if not np.isnan(taken).all():
            self._add_readings(node, y, sides, taken, self.system.R)
        late_readings.take_in(self._kernel, node)
        outcome = self._monitor.screened(self._conclude(self._solve(), node), miss, spread, not self._problem.robust)
        self._monitor.left_out[:] = 0
        self._reconsider()
        return outcome

    def _reconsider(self) -> None:
        """Bring the present's innovations and doubt up to date with a late reading."""
        window = self._window
        if window.marks.linearised and not window.marks.read:
            # The readings of the present are still to come, and their prediction has changed.
            window.expect(-1, node_values(window, window.x, window.count - 1)[0, : self.system.ny])
        self._innovation[:] = window.numbers[-1] - window.expected[-1]
        if window.marks.linearised and not self._watch.doubt:
            self._watch.doubt = assessment.doubt(window)

    def _solve(self) -> Outcome:
        self._kernel.allow()
        if not isinstance(self.solver, RTI):
            self._window.marks.lag = 0
        if hasattr(self.solver, "prepare"):  # `predict` has found the force
            return self._solve_settled()
        return solve_marginal(self._kernel, self._solve_settled, getattr(self.solver, "suboptimal", False))

    def _solve_settled(self) -> Outcome:
        return solve_settled(self._kernel, self._solve_once, self._hurried)

    @property
    def _hurried(self) -> bool:
        return isinstance(self.solver, RTI) or getattr(self.solver, "suboptimal", False)

    def _solve_once(self) -> Outcome:
        kernel, mixture = self._kernel, self._window.mixture
        kernel.begin()
        outcome = solve_from_modes(self.solver, kernel, mixture) if mixture else self.solver.solve(kernel)
        if not outcome.ok and isinstance(self.solver, IPOPT):
            outcome = onto_kinks(kernel, outcome)
        return self._adopted(outcome)

    def _adopted(self, outcome: Outcome) -> Outcome:
        if outcome.ok and not self._kernel.accepted and not self._kernel.adopt():
            return Outcome(False, self._kernel.reason, outcome.iterations)
        return outcome

    def _conclude(self, outcome: Outcome, newest: int = -1) -> Outcome:
        """Recover if the solve failed, and publish the estimate. The `newest` readings are at that node."""
        window = self._window
        if not (outcome := self._readable(outcome)).ok:
            outcome = recovery.after_solve(
                self._kernel, self._restart_after_failure, lambda: self._readable(self._solve()), outcome
            )
        if not window.marks.linearised:
            self._mean[:], self._cov[:] = window.x[0], window.prior.cov
            return self._annotated(outcome)
        if self.system.nz:
            self._read_at(-1)
            self._z[:] = self._reader.z[0]
            window.set_algebraic(-1, self._z)
        if isinstance(self.solver, RTI) and not self._problem.linear:
            assessment.foresee_lag(self._kernel, self._reader)
        if self._problem.robust:
            outliers.settle_weights(self._kernel)
            node = min(newest, window.count - 1) % window.count
            outcome = replace(outcome, rejected=outliers.rejected(window, node)[0])
        self._publish()
        return self._annotated(replace(outcome, at_bound=self._at_bound()))

    def _readable(self, outcome: Outcome) -> Outcome:
        """A solve has failed after all if z, or the outputs where RTI's step ends, cannot be found."""
        unseen = self.system.nz or (isinstance(self.solver, RTI) and not self.system.node.linear)
        if outcome.ok and unseen and not self._read_at(-1):
            return Outcome(False, Reason.OUTPUTS_FAILED.value, outcome.iterations)
        return outcome

    def _at_bound(self) -> tuple[str, ...]:
        window, system = self._window, self.system
        gaps = np.minimum(self._mean - window.lower[-1, : system.n], window.upper[-1, : system.n] - self._mean)
        interior = window.marks.constrained and not self._kernel.accepted
        near = gaps <= (INTERIOR_GAP * system.typical if interior else self._problem.resolution)
        near[system.noises] = False  # a noise of one sign rests there
        return tuple(system.names[i] for i in np.flatnonzero(near))

    def _annotated(self, outcome: Outcome) -> Outcome:
        if self._kernel.inaccurate:
            self._warn_inaccurate()
        marks = self._window.marks
        note, self._note, marks.recovered = self._note or Reason.RECOVERED.value * marks.recovered, "", False
        return replace(outcome, note=note) if note and not outcome.note else outcome

    def _judge(self, outcome: Outcome) -> Outcome:
        """Weigh the evidence on the new estimate, and start a challenge if one is due."""
        watch, marks = self._watch, self._window.marks
        self._monitor.observe(self._innovation, self._innovation_cov, outcome.rejected)
        watch.observed = True
        if marks.linearised and watch.doubt in (Doubt.NO_DOUBT, Doubt.UNSETTLED):
            watch.doubt = assessment.doubt(self._window) or watch.doubt
        marks.holding = self._recovers and assessment.holds(self._window)
        marks.wait = max(marks.wait - 1, 0)
        if not watch.doubt and not marks.wait:
            marks.attempts = 0
        suspect = watch.doubt != Doubt.LEFT_OUT and not (
            outcome.ok and watch.doubt in (Doubt.NO_DOUBT, Doubt.UNSETTLED)
        )
        marks.challenging |= self._recovers and suspect and not marks.wait
        return outcome

    # What the stages share

    def _restart(self, t: float, prior: Gaussian, z: Array, u: Array, linearise: bool = True) -> bool:
        """Begin again from one node without readings. False if it could not be linearised."""
        self._window.restart(t, prior, z, u)
        self._start_arrival(prior)
        return linearise and self._refresh()

    def _screens_or_is_limited(self) -> bool:
        return self._screens() or bool(np.isfinite([self._problem.lower, self._problem.upper]).any())

    def _restart_after_failure(self, t: float, prior: Gaussian, z: Array, u: Array) -> bool:
        self._monitor.unsettle()
        return self._restart(t, prior, z, u)

    def _start_arrival(self, prior: Gaussian) -> None:
        self._kernel.kept.clear()
        start, own = getattr(self._arrival, "start", None), Gaussian(prior.mean.copy(), prior.cov.copy())
        self._running_arrival = start(self.system, own) if start else self._arrival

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
        window = self._window
        self._mean[:], self._cov[:] = window.x[-1], window.sweep.cov[-1]
        if window.marks.constrained:
            self._cov[:] = assessment.narrowed(window, -1, self._cov)

    def _read_at(self, k: int) -> bool:
        """Leave z at node k of the solution in the reader; the last one found, if the equations have none there."""
        window, reader = self._window, self._reader
        reader.x[0], reader.z[0], reader.u[:] = window.x[k], window.z[k], window.u[k]
        return reader.run()

    def _set_clock(self, t: float) -> None:
        super()._set_clock(t)
        if not self._started:
            self._window.set_time(t)

    def _state(self) -> dict[str, Any]:
        arrival = self._running_arrival.state() if hasattr(self._running_arrival, "state") else {}
        state = {f"solver.{key}": value for key, value in self._kernel.kept.items()}
        state |= {f"arrival.{key}": value for key, value in arrival.items()}
        return {"note": self._note, **state}

    def _load(self, state: dict[str, Any]) -> None:
        self._note, self._kernel.kept = str(state["note"]), group(state, "solver")
        if hasattr(self._running_arrival, "load"):
            self._running_arrival.load(group(state, "arrival"))

    def _keep(self) -> Any:
        return super()._keep(), self._window.copy(), self._running_arrival

    def _give_back(self, kept: Any) -> None:
        common, window, self._running_arrival = kept
        self._window.put_back(window)
        super()._give_back(common)
