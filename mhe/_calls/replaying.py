"""Many samples of any estimator: a log, and a forecast."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from mhe._base import checks, readings
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, EstimationWarning, InputError
from mhe._base.noise import row_variances, with_variances
from mhe._base.readings import Record
from mhe._base.results import Estimate, History, Known, Outcome, Rows
from mhe._calls.stepping import Stepper

# A forecast is held in memory whole.
LONGEST_FORECAST = 10**6


class Replayer(Stepper):
    """A subclass may give `_run_block`, to cross rows faster than single calls do."""

    def run(self, y: Any, u: Any = None, t: Any = None, *, R: Any = None) -> History:
        """Replay a log. Row k holds y(k) and the input held from t(k) to t(k+1); `t` defaults to one row a period.

        On a new estimator the prior stands at the first row's time. The run ends at the last row's time, and another
        `run` carries on from there. `R` has a row of the readings' variances for each row of `y`. The whole log is
        checked before anything changes.
        """
        return self._run_or_undo(self._checked_log(y, u, t, R))

    def replay(self, y: Any, u: Any = None, t: Any = None, *, R: Any = None) -> Iterator[Estimate]:
        """As `run`, but yield each row's estimate as it is made."""
        return self._replay(self._checked_log(y, u, t, R))

    def forecast(self, u: Any = None, samples: int | None = None) -> History:
        """The next samples as they would be estimated without readings, a row a period. Nothing changes.

        Row k of `u` is the input from k periods ahead; with `samples`, its last row lasts until then. By default the
        present input lasts.
        """
        plan, before, kept = self._checked_plan(u, samples), self._begin_call(), self._keep()
        nothing, estimates = np.full(self.system.ny, np.nan), []
        try:
            for now, following in pairwise(plan):
                self._move_towards(now, None, following)
                estimates.append(self.update(nothing, following if self._feedthrough else None))
        finally:
            self._go_back(before, kept)
        return History.of(estimates)

    def _run_or_undo(self, log: Record) -> History:
        before, kept = self._begin_call(), self._keep()
        try:
            return self._run(log)
        except (EstimationError, EstimationWarning):
            raise  # the rows up to the failed one stand
        except BaseException:
            self._go_back(before, kept)
            raise

    def _run(self, log: Record) -> History:
        y, t, count = log.y, log.t, len(log.y)
        known, values = Known(log.u, self._known.p), np.empty((count, self._layout.size))
        history = History(self._layout, np.empty(count), values, log.numbers, [], known=known)
        outcomes, timing = history.outcomes, dict[str, list[float]]()
        while (k := len(outcomes)) < count:
            estimate = self._take_row(log, k)
            history.t[k], history.values[k] = estimate.t, estimate.values
            outcomes.append(estimate.outcome)
            for phase, seconds in (estimate.timing or {}).items():
                timing.setdefault(phase, []).append(seconds)
            if not k:
                periods = self._origin + (self._ticks + np.arange(count)) * self.dt
                history.t[1:] = (periods if t is None else t)[1:]
                spans = np.full(count - 1, self.dt) if t is None else np.diff(t)
                seen, held = self._drive.of_log(y, log.u, history.t, self.system.p)
                stops = self._stops(log, spans)
            if (stop := int(stops[np.searchsorted(stops, k + 1)])) > k + 1:
                rows = Rows(
                    y[k + 1 : stop], seen[k + 1 : stop], held[k:stop], spans[k : stop - 1], history.t[k + 1 : stop]
                )
                outcomes += self._skip_ahead(rows, history.values[k + 1 : stop], counting=t is None)
        history.timing = {phase: np.array(seconds) for phase, seconds in timing.items()} or None
        return history

    def _stops(self, log: Record, spans: Array) -> Any:
        """The rows that need single calls, and then the number of rows."""
        single = np.full(len(log.y) + 1, bool(self._stopwatch) or log.R is not None)
        single[1:-1] |= ~self.system.is_regular(spans)
        single[:-1] |= log.sides is not None and log.sides.any(axis=1)
        single[-1] = True
        return np.flatnonzero(single)

    def _run_block(self, rows: Rows, results: Array) -> tuple[list[Outcome], bool]:
        """Cross any number of `rows` at once, and write their `results`.

        Returns their outcomes, and whether the next row has been reached, so that only its update is left.
        """
        return [], False

    def _checked_log(self, y: Any, u: Any, t: Any, R: Any = None) -> Record:
        model = self.model
        log = readings.record(y, u, model.outputs, model.inputs)
        if log.sides is not None:
            self._check_limits(log.sides, self.system.R)
        if R is not None:
            R = row_variances(R, log.y, model.outputs, self.system.R)
            self._retuned(R=R[0])
        if t is None:
            return log._replace(R=R, epoch=self._epoch)
        t, epoch = self._seconds_of(t)
        t = checks.times("t", t, len(log.y))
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
        return log._replace(t=t, R=R, epoch=epoch)

    def _checked_plan(self, u: Any, samples: Any) -> Array:
        """The inputs now and at each sample of a forecast."""
        names = self.model.inputs
        if u is None and names and not self._input_known:
            raise InputError(f"u: the model has the inputs {', '.join(names)}, and none has been held yet")
        if u is None:
            rows = self._last_input()[None]
        elif _is_one_row(u, len(names)):
            rows = checks.vector("u", u, names)[None]
        else:
            rows = checks.series("u", u, names)
        if samples is None and u is None:
            raise InputError("samples: give the number of samples to forecast, or u with a row for each")
        count = checks.whole("samples", len(rows) if samples is None else samples, minimum=1, maximum=LONGEST_FORECAST)
        if not 0 < len(rows) <= count + 1:
            raise InputError(f"u: expected from 1 to {count + 1} rows for {count} samples, got {len(rows)}")
        return rows[np.minimum(np.arange(count + 1), len(rows) - 1)]

    def _replay(self, log: Record) -> Iterator[Estimate]:
        for k in range(len(log.y)):
            yield self._take_row(log, k)

    def _take_row(self, log: Record, k: int) -> Estimate:
        y, u, self._epoch = log.y[k], log.u[k], log.epoch
        self._reach(None if log.t is None else float(log.t[k]), u)
        given = y if log.sides is None else readings.joined(y, log.sides[k])
        own = {} if log.R is None else {"R": with_variances(self.system.R, log.R[k])}
        estimate = self.update(given, u if self._feedthrough else None, **own)
        self._held[:] = u if self._drive.plain else self._drive.over(u, self._t, self.system.p)
        self._logged = self._input_known = True
        return estimate

    def _skip_ahead(self, rows: Rows, results: Array, counting: bool) -> list[Outcome]:
        """Let `_run_block` cross what it can, and bring the clock and the inputs up to where it stopped."""
        outcomes, reached = self._threaded(self._run_block)(rows, results)
        if steps := len(outcomes) + reached:
            self._t = float(rows.t[steps - 1])
            self._origin, self._ticks = (self._origin, self._ticks + steps) if counting else (self._t, 0)
            self._held[:], self._logged = rows.held[len(outcomes)], not reached
            if not self._blind:
                self._u[:] = rows.u[steps - 1]
        return outcomes

    def _reach(self, t: float | None, following: Array) -> None:
        """Move to the next row of a log, whose input is `following`, with the input of the row before."""
        if t is None:
            if self._logged:
                self._move_towards(self._last_input(), None, following)
            return
        if self._started and t - self._t > (0 if self._logged else self._time_tolerance()):
            self._move_towards(self._last_input(), t - self._t, following)
        self._set_clock(t)

    def _move_towards(self, u: Array, dt: float | None, following: Array) -> None:
        self.predict(u, *[dt] * (dt is not None), **({"end": following} if self._drive.interpolated else {}))

    def _last_input(self) -> Array:
        """That of a log's last row, or else where the last interval's ended."""
        return self._drive.inputs(self._held if self._logged or self._drive.plain else self._u)


def _is_one_row(u: Any, inputs: int) -> bool:
    if isinstance(u, Mapping):
        return not any(map(np.iterable, u.values()))
    return np.ndim(u) == 0 or (inputs > 1 and np.ndim(u) == 1 and not any(isinstance(row, Mapping) for row in u))
