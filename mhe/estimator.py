"""The calls that every estimator offers, with their checks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from inspect import signature
from math import inf, isfinite
from os import PathLike
from typing import Any, Self

import numpy as np

from mhe._base import checks, signals
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, EstimationWarning, InputError, LateReadingError, unknown_name, warn
from mhe._base.fixed import Fixed
from mhe._base.results import Estimate, History, Layout, Outcome, Rows
from mhe._base.stopwatch import Stopwatch
from mhe._base.threads import SMALLEST_THREADED, on_one_thread
from mhe._base.trust import Monitor
from mhe._engine import structures
from mhe._window import checkpoint
from mhe.models import gaps
from mhe.models.batch import MOST_STEPS
from mhe.models.simulation import whole_periods
from mhe.models.system import System

_FLOAT = np.dtype(float)


def group(state: dict[str, Any], name: str) -> dict[str, Any]:
    """The entries of a stored state whose keys start with `name` and a dot, without that."""
    return {key.removeprefix(f"{name}."): value for key, value in state.items() if key.startswith(f"{name}.")}


class Estimator(ABC):
    """A subclass gives `_update`, `_predict`, `_state` and `_load`.

    `_update` writes its result into `_mean`, `_cov`, `_z`, `_innovation` and `_innovation_cov`, in place. Where
    `_predict` has to fall back, it says why in `_trouble`, and the next estimate is flagged. `_held` is the input last
    held, and `_u` the one that the outputs see.
    """

    x0, P0, Q, R, horizon, bounds = (Fixed("build a new estimator, with {kind}(model, {name}=...)") for _ in range(6))
    x = Fixed("pass readings to update(), or build a new estimator that starts there, with {kind}(model, x0=...)")

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # Python would name a misspelt option too, but as a TypeError and without the valid ones.
        known: list[str] = []
        for base in cls.__mro__:
            parameters = signature(vars(base)["__init__"]).parameters.values() if "__init__" in vars(base) else ()
            known += [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name not in ("self", *known)]
            if parameters and all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
        for name in options:
            if name not in known and base is not Estimator:
                raise unknown_name(cls.__name__, name, known)
        return super().__new__(cls)

    def __init__(self, system: System, *, on_failure: str = "warn", timing: bool = False) -> None:
        if on_failure not in ("warn", "raise"):
            raise unknown_name("on_failure", on_failure, ("warn", "raise"))
        model = system.model
        self.system, self.model, self.dt = system, model, system.dt
        self._on_failure = on_failure
        self._layout = layout = Layout(model.states, system.unknowns, model.algebraics, model.outputs)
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
        self._started = self._input_known = self._logged = self._warned_inaccurate = False
        self._trouble, self._watch = "", structures.blank("Watch")
        self._monitor = Monitor(model.outputs, self._watch)
        self._watch.screening = self._screens()
        self._feedthrough = system.node.uses_input
        self._stopwatch = Stopwatch() if timing else None
        self._do_update, self._do_predict = self._phase("update", self._update), self._phase("predict", self._predict)
        self._do_run_block = self._threaded(self._run_block)

    @property
    def t(self) -> float:
        """The present time."""
        return self._t

    def update(self, y: Any, u: Any = None, t: float | None = None) -> Estimate:
        """Take the readings `y` at the present time, and return the filtered estimate. NaN or None is missing.

        `u` matters where the outputs depend on the input; it defaults to the input last held. `t` is for readings
        that were taken earlier, which MHE and FIE put where they belong.
        """
        plain = type(y) is np.ndarray and y.dtype == _FLOAT and y.shape == self._innovation.shape
        if not plain or inf in (listed := y.tolist()) or -inf in listed:
            y = checks.vector("y", y, self.model.outputs, missing=True)
        before = self._begin_call()
        try:
            self._watch.observed = False
            if t is None and u is None and not self._feedthrough:
                self._started = True
                outcome = self._do_update(y, self._u)
            else:
                outcome = self._update_with(y, u, t)
            if self._trouble:
                outcome, self._trouble = replace(outcome, ok=False, note=self._trouble), ""
            if not (self._watch.observed and outcome.ok):
                self._observe(outcome)
        except BaseException:
            self._undo(before)
            raise
        if self._watch.doubt and not outcome.doubt:
            outcome = self._monitor.judged(outcome)
        estimate = Estimate(self._layout, self._t, self._values.copy(), outcome)
        if self._stopwatch:
            estimate.timing = self._stopwatch.lap()
        if not outcome.ok:
            self._report(f"the step at t = {self._t:g} failed: {outcome.note}")
        return estimate

    def predict(self, u: Any = None, dt: float | None = None) -> None:
        """Move time on by `dt` (by default one period) with the input `u` held."""
        held = self._held
        if not (type(u) is np.ndarray and u.dtype == _FLOAT and u.shape == held.shape and isfinite(sum(u.tolist()))):
            u = held if u is None and not held.size else checks.vector("u", u, self.model.inputs)
        span = self.dt if dt is None else self._span("dt", dt)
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
            if self._feedthrough:
                self._u[:] = u
            if dt is not None and gaps.is_gap(span, self.dt):
                self._phase("predict", self._predict_gap)(held, span)
            else:
                self._do_predict(held, span)
        except BaseException:
            self._undo(before)
            raise

    def run(self, y: Any, u: Any = None, t: Any = None) -> History:
        """Replay a log. Row k holds y(k) and the input held from t(k) to t(k+1); `t` defaults to one row a period.

        On a new estimator the prior stands at the first row's time. The run ends at the last row's time, and another
        `run` carries on from there. The whole log is checked before anything changes.
        """
        log, before, kept = self._checked_log(y, u, t), self._begin_call(), self._keep()
        try:
            return self._run(*log)
        except (EstimationError, EstimationWarning):
            raise  # the rows up to the failed one stand
        except BaseException:
            self._kept_state, self._undoable = kept, True
            self._undo(before)
            raise

    def _run(self, y: Array, u: Array, t: Array | None) -> History:
        history = History(self._layout, np.empty(len(y)), np.empty((len(y), self._layout.size)), y, [])
        outcomes, timing = history.outcomes, dict[str, list[float]]()
        while (k := len(outcomes)) < len(y):
            estimate = self._take_row(y[k], u[k], None if t is None else float(t[k]))
            history.t[k], history.values[k] = estimate.t, estimate.values
            outcomes.append(estimate.outcome)
            for phase, seconds in (estimate.timing or {}).items():
                timing.setdefault(phase, []).append(seconds)
            if not k:
                periods = self._origin + (self._ticks + np.arange(len(y))) * self.dt
                history.t[1:] = (periods if t is None else t)[1:]
                spans = np.full(len(y) - 1, self.dt) if t is None else np.diff(t)
            if not self._stopwatch and k + 1 < len(y):
                rows = Rows(y[k + 1 :], u[k + 1 :], u[k:], spans[k:], history.t[k + 1 :])
                outcomes += self._skip_ahead(rows, history.values[k + 1 :], counting=t is None)
        history.timing = {phase: np.array(seconds) for phase, seconds in timing.items()} or None
        return history

    def replay(self, y: Any, u: Any = None, t: Any = None) -> Iterator[Estimate]:
        """As `run`, but yield each row's estimate as it is made."""
        return self._replay(*self._checked_log(y, u, t))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. The file is replaced in one step, so a crash leaves the previous one whole."""
        checkpoint.write(path, self.system, self._settings(), self._snapshot())

    def restore(self, path: str | PathLike[str]) -> Self:
        """Continue from a checkpoint that an estimator built with the same arguments wrote."""
        state = checkpoint.read(path, self.system, self._settings())
        before = {
            key: np.copy(value) if isinstance(value, np.ndarray) else value for key, value in self._snapshot().items()
        }
        try:
            self._resume(state)
        except (KeyError, ValueError, TypeError, IndexError) as error:
            self._resume(before)
            raise InputError(f"{path}: the checkpoint is damaged or does not fit this estimator ({error!r})") from error
        return self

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

    def _settings(self) -> dict[str, Any]:
        """The options, beyond the system, that a checkpoint must share with the estimator that restores it."""
        return {"estimator": type(self).__name__}

    def _predict_gap(self, held: Array, span: float) -> None:
        self._guard()
        self._cross_gap(held, gaps.pieces(span, self.dt))

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        """Move on by several periods, with an empty row between each two. The clock already shows the end."""
        end, nothing = self._t, np.full(self.system.ny, np.nan)
        for span, left in zip(spans, np.cumsum([0, *spans[:0:-1]])[::-1].tolist(), strict=True):
            self._t = end - left
            self._predict(held, span)
            if left and not (outcome := self._update(nothing, self._u)).ok:
                self._trouble = self._trouble or outcome.note
        self._watch.observed = False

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

    def _screened(self, outcome: Outcome, absurd_fails: bool = True) -> Outcome:
        return self._monitor.screened(outcome, self._innovation, self._innovation_cov, absurd_fails)

    # A call happens wholly or not at all.

    def _begin_call(self) -> tuple[Any, ...]:
        """What `_undo` needs of the clock and the inputs."""
        self._kept_state, self._watch.taken = self._keep() if self._guarded else None, False
        self._undoable = self._kept_state is not None
        return self._t, self._origin, self._ticks, self._started, self._input_known, self._logged, self._inputs.copy()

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
            self._t, self._origin, self._ticks, self._started, self._input_known, self._logged, self._inputs[:] = before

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

    def _run_block(self, rows: Rows, results: Array) -> tuple[list[Outcome], bool]:
        """Cross any number of `rows` at once, and write their `results`.

        Returns their outcomes, and whether the next row has been reached, so that only its update is left.
        """
        return [], False

    def _update_late(self, y: Array, u: Array | None, t: float) -> Outcome:
        raise LateReadingError(
            f"t: {type(self).__name__} cannot take a reading from {t:g} now that the time is {self._t:g}; "
            "MHE and FIE can, inside their window"
        )

    def _update_with(self, y: Array, u: Any, t: Any) -> Outcome:
        u = None if u is None else checks.vector("u", u, self.model.inputs)
        if t is not None and abs((t := checks.scalar("t", t)) - self._t) > self._time_tolerance():
            if t > self._t:
                raise InputError(f"t: a reading from {t:g} lies ahead of the present time {self._t:g}; predict first")
            outcome = self._update_late(y, u, t)
            self._watch.observed = True  # the result's innovations are those of the present, which count once
            return outcome
        if u is not None:
            self._u[:] = u
            self._input_known = True
        elif self._feedthrough and not self._input_known:
            raise InputError("u: the outputs depend on the input and none has been held yet; call update(y, u=...)")
        self._started = True
        return self._do_update(y, self._u)

    def _checked_log(self, y: Any, u: Any, t: Any) -> tuple[Array, Array, Array | None]:
        y, u = checks.log(y, u, self.model.outputs, self.model.inputs)
        if t is None:
            return y, u, None
        t = checks.times("t", t, len(y))
        gap = t[0] - self._t if self._started else 0.0
        if gap < -self._time_tolerance():
            raise InputError(
                f"t: time must not run backwards, but the log starts at {t[0]:g} and it is {self._t:g} now"
            )
        if gap > self._time_tolerance():
            self._span("t", gap)
            if self.model.inputs and not self._input_known:
                raise InputError(f"t: no input is known from now ({self._t:g}) until the log starts ({t[0]:g})")
        spans = np.unique(np.diff(t))
        for span in (spans if self.model.discrete else spans[-1:]).tolist():
            self._span("t", span)
        return y, u, t

    def _replay(self, y: Array, u: Array, t: Array | None) -> Iterator[Estimate]:
        for k in range(len(y)):
            yield self._take_row(y[k], u[k], None if t is None else float(t[k]))

    def _take_row(self, y: Array, u: Array, t: float | None) -> Estimate:
        self._reach(t)
        estimate = self.update(y, u if self._feedthrough else None)
        self._held[:] = u
        self._logged = self._input_known = True
        return estimate

    def _skip_ahead(self, rows: Rows, results: Array, counting: bool) -> list[Outcome]:
        """Let `_run_block` cross what it can, and bring the clock and the inputs up to where it stopped."""
        outcomes, reached = self._do_run_block(rows, results)
        if steps := len(outcomes) + reached:
            self._t = float(rows.t[steps - 1])
            self._origin, self._ticks = (self._origin, self._ticks + steps) if counting else (self._t, 0)
            self._held[:], self._logged = rows.held[len(outcomes)], not reached
            if self._feedthrough:
                self._u[:] = self._held
        return outcomes

    def _reach(self, t: float | None) -> None:
        """Move to the next row of a log, with the input of the row before."""
        if t is None:
            if self._logged:
                self.predict(self._held)
            return
        if self._started and t - self._t > (0 if self._logged else self._time_tolerance()):
            self.predict(self._held, t - self._t)
        self._set_clock(t)

    def _set_clock(self, t: float) -> None:
        self._t, self._origin, self._ticks = t, t, 0

    def _time_tolerance(self) -> float:
        return 1e-6 * self.dt + 1e-15 * abs(self._t)

    def _span(self, argument: str, dt: Any) -> float:
        dt = checks.scalar(argument, dt, above=0)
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

    _ARRAYS = ("u", "held")
    _SCALARS = ("t", "origin", "ticks", "started", "input_known", "logged", "trouble")

    def _snapshot(self) -> dict[str, Any]:
        common = {f"common.{key}": getattr(self, f"_{key}") for key in self._ARRAYS + self._SCALARS}
        estimate = {f"estimate.{name}": part for name, part in self._layout.parts(self._values).items()}
        trust = {f"trust.{key}": value for key, value in self._monitor.state().items()}
        return {**common, **estimate, **trust, **self._state()}

    def _resume(self, state: dict[str, Any]) -> None:
        for name, part in self._layout.parts(self._values).items():
            part[:] = state[f"estimate.{name}"].reshape(part.shape)
        for key in self._ARRAYS:
            array = getattr(self, f"_{key}")
            array[:] = state[f"common.{key}"].reshape(array.shape)
        for key in self._SCALARS:
            setattr(self, f"_{key}", type(getattr(self, f"_{key}"))(state[f"common.{key}"]))
        self._monitor.load(group(state, "trust"))
        self._load(state)

    def __reduce__(self) -> Any:
        # A copy would share compiled code's pointers with the original, or lose the links between its arrays.
        raise TypeError(f"{type(self).__name__} cannot be copied or pickled; build another, and use save and restore")

    def __repr__(self) -> str:
        options = "".join(
            f", {key}={value}" for key, value in self._settings().items() if key != "estimator" and " " not in key
        )
        return f"{type(self).__name__}({self.model!r}, dt={self.dt:g}{options}; t = {self._t:g})"
