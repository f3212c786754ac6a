"""One sample of any estimator: `update` and `predict`, with their checks. A call happens wholly or not at all."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np

from mhe._base import checks, readings, signals, stamps
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, InputError, LateReadingError, unknown_name, warn
from mhe._base.noise import with_variances
from mhe._base.results import Estimate, Known, Layout, Outcome
from mhe._base.stopwatch import Stopwatch
from mhe._base.threads import SMALLEST_THREADED, on_one_thread
from mhe._base.trust import Monitor
from mhe._calls import offers
from mhe._calls.offers import Offer
from mhe._engine import structures
from mhe.models import gaps
from mhe.models.batch import MOST_STEPS
from mhe.models.reporting import Reporter
from mhe.models.retuning import retuned
from mhe.models.simulation import whole_periods
from mhe.models.system import System, Tuning

_FLOAT = np.dtype(float)


class Stepper(ABC):
    """A subclass gives `_update`, `_predict`, `_state` and `_load`, and says in `_offers` what more it can take.

    `_update` writes its result into `_mean`, `_cov`, `_z`, `_innovation` and `_innovation_cov`, in place. Where
    `_predict` has to fall back, it says why in `_trouble`, and the next estimate is flagged. `_held` is the `Drive`
    last held, and `_u` the one that the outputs see.
    """

    _offers = offers.DRIVEN

    def __init__(self, system: System, *, on_failure: str = "warn", timing: bool = False) -> None:
        if on_failure not in ("warn", "raise"):
            raise unknown_name("on_failure", on_failure, ("warn", "raise"))
        model = system.model
        self.system, self.model, self.dt = system, model, system.dt
        self._on_failure, self._drive, self._input_shape = on_failure, system.drive, (len(model.inputs),)
        self._check(system)
        self._checked_readings = partial(checks.vector, "y", names=model.outputs, missing=True)
        self._known, reporter = Known(np.zeros(self._input_shape), system.p.copy()), Reporter(model, system.unknowns)
        self._layout = layout = Layout(model.states, system.unknowns, model.algebraics, model.outputs, reporter)
        self._values = np.zeros(layout.size)
        self._mean, self._cov, self._z, self._innovation, self._innovation_cov = layout.parts(self._values).values()
        self._mean[:], self._cov[:], self._z[:] = system.mean, system.P0, model.z0
        self._inputs = np.zeros((2, system.nu))
        self._u, self._held = self._inputs
        # Unless C makes its ordinary calls whole, an estimator keeps a copy of itself for as long as a call lasts.
        self._guarded, self._undoable, self._kept_state = True, False, None
        self._deferring = self._defers_signals()
        self._t = self._origin = 0.0
        self._ticks = 0
        self._epoch: stamps.Epoch | None = None
        self._started = self._input_known = self._logged = self._warned_inaccurate = False
        self._trouble, self._watch = "", structures.blank("Watch")
        self._monitor = Monitor(model.outputs, self._watch)
        self._watch.screening = self._screens()
        self._feedthrough = system.node.uses_input
        self._blind = system.drive.plain and not self._feedthrough  # `_u` need not be kept up to date
        self._stopwatch = Stopwatch() if timing else None
        self._do_update, self._do_predict = self._phase("update", self._update), self._phase("predict", self._predict)

    @property
    def t(self) -> float:
        """The present time."""
        return self._t

    def update(self, y: Any, u: Any = None, t: Any = None, *, R: Any = None) -> Estimate:
        """Take the readings `y` at the present time, and return the filtered estimate. NaN or None is missing.

        A reading may be `Below` or `Above` a limit. `u` matters where the outputs depend on the input; it defaults to
        the input last held. `t` is for readings that were taken earlier, which MHE and FIE put where they belong.
        `R` is for these readings alone; a dict need name only some sensors.
        """
        plain, sides = type(y) is np.ndarray and y.dtype == _FLOAT and y.shape == self._innovation.shape, None
        if not plain or inf in (listed := y.tolist()) or -inf in listed:
            y, sides = readings.with_sides(self._checked_readings, y)
        before = self._begin_call()
        try:
            self._watch.observed = False
            if R is not None:
                with self._meanwhile(self._retuned(R=R)):
                    outcome = self._update_with(y, u, t, sides)
            elif t is None and u is None and sides is None and self._blind:
                self._started = True
                outcome = self._do_update(y, self._u)
            else:
                outcome = self._update_with(y, u, t, sides)
            if self._trouble:
                outcome, self._trouble = replace(outcome, ok=False, note=self._trouble), ""
            if not (self._watch.observed and outcome.ok):
                self._observe(outcome)
        except BaseException:
            self._undo(before)
            raise
        if self._watch.doubt and not outcome.doubt:
            outcome = self._monitor.judged(outcome)
        estimate = Estimate(self._layout, self._t, self._values.copy(), outcome, self._known)
        if self._feedthrough:
            estimate.known = Known(self._drive.inputs(self._u), self._known.p)
        if self._stopwatch:
            estimate.timing = self._stopwatch.lap()
        if not outcome.ok:
            self._report(f"the step at t = {self._t:g} failed: {outcome.note}")
        return estimate

    def predict(self, u: Any = None, dt: Any = None, *, end: Any = None, Q: Any = None) -> None:
        """Move time on by `dt` (by default one period) with the input `u` held.

        Interpolated inputs go linearly from `u` to `end`. `Q`, per period as ever, is for this interval alone.
        """
        if Q is not None:
            self._make_room(tuning := self._retuned(Q=Q))
            with self._meanwhile(tuning):
                return Stepper.predict(self, u, dt, end=end)
        held, shape = self._held, self._input_shape
        if not (type(u) is np.ndarray and u.dtype == _FLOAT and u.shape == shape and isfinite(sum(u.tolist()))):
            u = held if u is None and not held.size else checks.vector("u", u, self.model.inputs)
        seen = u
        span = self.dt if dt is None else self._span("dt", dt)
        if end is not None or not self._drive.plain:
            u = self._drive.over(u, self._t, self.system.p, None if end is None else self._drive.ends(u, end), span)
            seen = self._drive.later(u, span)
        before = self._begin_call()
        try:
            self._started = self._input_known = True
            if dt is None:
                # Counting periods keeps rounding from building up in the clock.
                self._ticks += 1
                self._t = self._origin + self._ticks * self.dt
            else:
                self._set_clock(self._t + span)
            held[:], self._logged = u, False
            if not self._blind:
                self._u[:] = seen
            if dt is not None and gaps.is_gap(span, self.dt):
                self._phase("predict", self._predict_gap)(held, span)
            else:
                self._do_predict(held, span)
        except BaseException:
            self._undo(before)
            raise

    @abstractmethod
    def _update(self, y: Array, u: Array) -> Outcome:
        """Take the readings y (NaN if missing), whose outputs see the input u. Neither array is to be kept."""

    @abstractmethod
    def _predict(self, held: Array, dt: float) -> None:
        """Move on by `dt` with the input `held`. The clock already shows the new time."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """What a checkpoint needs beyond the result arrays: arrays of numbers, and values that JSON can hold."""

    @abstractmethod
    def _load(self, state: dict[str, Any]) -> None:
        """The reverse of `_state`."""

    def _update_beyond(self, y: Array, u: Array, sides: Array) -> Outcome:
        """As `_update`, where `y` holds limits. An estimator that offers them gives this."""
        raise NotImplementedError

    def _update_late(self, y: Array, u: Array | None, t: float, sides: Array | None) -> Outcome:
        """Take readings from the earlier time t. `u` holds the model's own inputs, if the user gave them."""
        raise LateReadingError(
            f"t: {type(self).__name__} cannot take a reading from {t:g} now that the time is {self._t:g}; "
            "MHE and FIE can, inside their window"
        )

    def _make_room(self, tuning: Tuning) -> None:  # noqa: B027 (a filter keeps no past)
        """Get ready to keep the past's tuning apart from this one."""

    def _follow_tuning(self) -> None:  # noqa: B027
        """Bring what was derived from the system's tuning up to date."""

    def _predict_gap(self, held: Array, span: float) -> None:
        self._guard()
        self._cross_gap(held, gaps.pieces(span, self.dt))

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        """Move on by several periods, with an empty row between each two. The clock already shows the end."""
        end, nothing = self._t, np.full(self.system.ny, np.nan)
        for span, left in zip(spans, np.cumsum([0, *spans[:0:-1]])[::-1].tolist(), strict=True):
            self._t = end - left
            self._predict(held, span)
            self._advance(held, span)
            if left and not (outcome := self._update(nothing, self._u)).ok:
                self._trouble = self._trouble or outcome.note
        self._watch.observed = False

    def _advance(self, held: Array, span: float) -> None:
        """Bring the drives to the end of one period of a gap."""
        if self._drive.clock >= 0:
            self._u[:] = held[:] = self._drive.later(held, span)

    def _calls_are_those_of(self, kind: type) -> bool:
        """Whether no subclass of `kind` adds anything to a sample."""
        names = ("update", "predict", "_update", "_predict")
        return all(getattr(type(self), name) is getattr(kind, name) for name in names)

    def _screens(self) -> bool:
        """Whether far readings are left out. On a linear model without limits they are not, as in a Kalman filter."""
        return not (self.system.step.linear and self.system.node.linear)

    def _defers_signals(self) -> bool:
        """Whether Ctrl-C waits for the end of a step. Inside a callback from C it would be lost."""
        return self.system.calls_back

    def _screen(self, y: Array) -> Array:
        return self._monitor.screen(y, self._innovation, self._innovation_cov)

    def _screened_readings(self, y: Array, sides: Array | None, expected: Array) -> tuple[Array, Array, float]:
        """Set the innovations, once their covariance is there. Returns the readings to take, and their R.

        In place of limits come their `stand_ins`, with the log of their probability.
        """
        self._innovation[:] = y - expected
        if sides is None:
            return self._screen(y), self.system.R, 0.0
        y = self._monitor.screen(y, readings.misses(y, sides, expected), self._innovation_cov)
        self._innovation[sides != 0] = np.nan
        y, variances, log = readings.stand_ins(y, sides, expected, self._innovation_cov, self.system.R)
        return y, with_variances(self.system.R, variances), log

    def _screened(self, outcome: Outcome, absurd_fails: bool = True) -> Outcome:
        return self._monitor.screened(outcome, self._innovation, self._innovation_cov, absurd_fails)

    # The tuning

    def _require(self, needed: Offer) -> None:
        offers.require(type(self).__name__, self._offers, needed)

    def _check(self, system: System) -> None:
        for needed in offers.stated(system):
            self._require(needed)

    def _retuned(self, **changes: Any) -> Tuning:
        """The checked tuning with these changes, if this estimator can take them."""
        for name, value in changes.items():
            if value is not None:
                self._require(Offer[f"OTHER_{name.upper()}"])
        tuning = retuned(self.system, **changes)
        if tuning.diffuses:
            self._require(Offer.DIFFUSION)
        return tuning

    @contextmanager
    def _meanwhile(self, tuning: Tuning) -> Iterator[None]:
        """Work with another tuning's noise."""
        usual = self.system.tuning()
        try:
            self.system.set_noise(tuning)
            self._follow_tuning()
            yield
        finally:
            self.system.set_noise(usual)
            self._follow_tuning()

    # Undoing a call

    def _begin_call(self) -> tuple[Any, ...]:
        """What `_undo` needs of the clock and the inputs."""
        self._kept_state, self._watch.taken = self._keep() if self._guarded else None, False
        self._undoable = self._kept_state is not None
        inputs = self._inputs.copy()
        return self._t, self._origin, self._ticks, self._epoch, self._started, self._input_known, self._logged, inputs

    def _guard(self) -> None:
        """Keep a copy now, since Python is about to change things."""
        if self._kept_state is None:
            self._kept_state, self._undoable = self._keep(), not self._watch.taken

    def _undo(self, before: tuple[Any, ...]) -> None:
        if self._kept_state:
            self._give_back(self._kept_state)
        if self._watch.taken and not self._undoable:
            self._finish()
        else:
            self._t, self._origin, self._ticks, self._epoch, self._started, self._input_known = before[:6]
            self._logged, self._inputs[:] = before[6:]

    def _go_back(self, before: tuple[Any, ...], kept: Any) -> None:
        """Undo any number of calls, from what `_begin_call` and `_keep` gave."""
        self._kept_state, self._undoable = kept, True
        Stepper._undo(self, before)

    def _finish(self) -> None:  # noqa: B027 (most estimators have nothing to do)
        """Complete a call that C has taken, and that was cut short after that."""

    def _keep(self) -> Any:
        own = {key: value.copy() if isinstance(value, np.ndarray) else value for key, value in self._state().items()}
        return self._values.copy(), self._trouble, self._monitor.copy(), own

    def _give_back(self, kept: Any) -> None:
        self._values[:], self._trouble, monitor, own = kept
        self._monitor.load(monitor)
        self._load(own)

    def _observe(self, outcome: Outcome) -> None:
        """Show the monitor an update that C has not. One that failed may have left any estimate behind."""
        if not self._watch.observed:
            self._monitor.observe(self._innovation, self._innovation_cov, outcome.rejected)
        if not outcome.ok:
            self._monitor.unsettle()

    # The checks, and the clock

    def _update_with(self, y: Array, u: Any, t: Any, sides: Array | None) -> Outcome:
        drive, u = self._drive, None if u is None else checks.vector("u", u, self.model.inputs)
        if sides is not None:
            self._check_limits(sides, self.system.R)
        if t is not None:
            t, self._epoch = self._seconds_of(t)
        if t is not None and abs((t := checks.scalar("t", t)) - self._t) > self._time_tolerance():
            if t > self._t:
                raise InputError(f"t: a reading from {t:g} lies ahead of the present time {self._t:g}; predict first")
            outcome = self._update_late(y, u, t, sides)
            self._watch.observed = True  # the result's innovations are those of the present, which count once
            return outcome
        if u is not None:
            self._input_known = True
        elif not self._input_known and self._feedthrough and self.system.reads_inputs:
            raise InputError("u: the outputs depend on the input and none has been held yet; call update(y, u=...)")
        if not drive.plain:
            self._u[:] = drive.seen(drive.over(drive.inputs(self._u) if u is None else u, self._t, self.system.p), y=y)
        elif u is not None:
            self._u[:] = u
        self._started = True
        if sides is None:
            return self._do_update(y, self._u)
        return self._phase("update", self._update_beyond)(y, self._u, sides)

    def _check_limits(self, sides: Array, R: Array) -> None:
        self._require(Offer.LIMITS)
        readings.check_limits(sides, R, self.model.outputs, self.model.periodic)

    def _seconds_of(self, t: Any) -> tuple[Any, stamps.Epoch | None]:
        """Times as numbers, and the stamp that time 0 stands for: on a new estimator, the first that it is given."""
        t, epoch = stamps.seconds("t", t, self._epoch)
        if epoch != self._epoch and self._started:
            raise InputError(
                "t: this estimator started without a time stamp, so it cannot place one; give a stamp with the "
                "first reading, or go on in seconds"
            )
        return t, epoch

    def _set_clock(self, t: float) -> None:
        self._t, self._origin, self._ticks = t, t, 0

    def _time_tolerance(self) -> float:
        return 1e-6 * self.dt + 1e-15 * abs(self._t)

    def _span(self, argument: str, dt: Any) -> float:
        dt = checks.span(argument, dt)
        gaps.check_gap(argument, dt, self.dt, self.model.discrete)
        if self.model.discrete:
            whole_periods(argument, dt, self.dt)
        return dt

    def _phase(self, name: str, function: Any) -> Any:
        return self._timed(name, self._threaded(function))

    def _threaded(self, function: Any) -> Any:
        function = self._shielded(function) if self._deferring else function
        return on_one_thread(function) if self.system.n >= SMALLEST_THREADED else function

    def _shielded(self, function: Any) -> Any:
        def shielded(*arguments: Any) -> Any:
            with signals.deferred():
                result = function(*arguments)
                self._watch.taken = True
            return result

        return shielded

    def _timed(self, phase: str, function: Any) -> Any:
        return self._stopwatch.wrap(phase, function) if self._stopwatch else function

    def _report(self, message: str) -> None:
        if self._on_failure == "raise":
            raise EstimationError(message)
        warn(f"{message}. The estimate is a fallback, with ok=False.")

    def _warn_inaccurate(self) -> None:
        if not self._warned_inaccurate:
            self._warned_inaccurate = True
            warn(
                f"the discretisation is not accurate near t = {self._t:g}, even with {2 * MOST_STEPS} steps an "
                "interval. Use a shorter dt, smooth the model's switches, or use collocation if the model is stiff."
            )
