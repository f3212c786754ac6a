"""Run an estimator over a log of any length, and keep only what a report needs."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from mhe._base.errors import InputError, LateReadingError
from mhe._base.results import OK, Estimate, History
from mhe._base.thinning import extremes
from mhe.diagnostics import traces
from mhe.diagnostics.traces import Score, Trace
from mhe.estimator import Estimator
from mhe.files.logs import Late, Log

MOST_TRACED = 12  # of each kind of variable
MOST_DRAWN = 200_000  # rows of a trace
MOST_LISTED = 20
# The latest rows are kept whole, for the diagnostics.
RECENT_ROWS, RECENT_NUMBERS = 20_000, 5_000_000


class Replay:
    """Iterate for each row's estimate, with the late readings that the row brings; hand them back to `record`.

    `done` rows have been recorded. `last` is the final block, and `variables` and `outputs` are its traces by name.
    `ok` and `trusted` are (rows,), and `innovation`, `innovation_sd` and `rejected` (rows, ny). `used` and `unused` are
    the late readings, and `failures` the first failed steps. `at_bound`, `beyond` (a bound), `doubts` and `remarks`
    count rows by name or text, and `bound_rows` marks them for the names that are `traced`. `outliers` has the rejected
    (time, output, value), and `seconds` each row's time by phase.
    """

    def __init__(self, estimator: Estimator, log: Log) -> None:
        self.estimator, self.log, self.done = estimator, log, 0
        self.used: list[Late] = []
        self.unused: list[tuple[Late, str]] = []
        self.failures: list[tuple[int, str]] = []
        self.at_bound, self.beyond, self.doubts, self.remarks = (Counter[str]() for _ in range(4))
        self.outliers: list[tuple[float, str, float]] = []
        self.ok, self.trusted = np.zeros((2, len(log)), dtype=bool)
        self.rejected = np.zeros(log.y.shape, dtype=bool)
        self.innovation, self.innovation_sd = np.full((2, *log.y.shape), np.nan, dtype=np.float32)
        self.seconds = {phase: np.zeros(len(log), dtype=np.float32) for phase in ("update", "predict")}
        model = log.model
        kinds = (
            model.states + model.algebraics,
            estimator.system.unknowns,
            model.outputs,
            model.derived,
        )
        self.traced = {*log.reference, *(name for names in kinds for name in some(names))}
        self.bound_rows = {name: np.zeros(len(log), dtype=bool) for name in self.traced}
        self._traces: defaultdict[tuple[str, bool], list[Trace]] = defaultdict(list)
        self._recent: deque[History] = deque()
        self._late_outliers: defaultdict[float, list[tuple[float, str, float]]] = defaultdict(list)
        self._steps = estimator.replay(log.readings, log.u, log.t, R=log.R)

    @property
    def failed(self) -> int:
        return self.done - int(self.ok.sum())

    def __iter__(self) -> Iterator[Estimate]:
        late = deque(self.log.late)
        for k, estimate in enumerate(self._steps):
            while late and late[0].row == k:
                estimate = self._revised(estimate, late.popleft())
            yield estimate

    def record(self, estimates: list[Estimate]) -> History:
        """Add the next rows to the totals, and return them stacked."""
        first, self.done = self.done, self.done + len(estimates)
        rows, outputs = slice(first, self.done), self.log.model.outputs
        self.last = block = History.of(estimates, self.log.y[rows])
        for k, estimate in enumerate(estimates):
            if estimate.outcome != OK:
                self._count(first + k, estimate)
                # A few outliers that the estimator has discounted would swamp every test of its tuning.
                block.innovation[k, [not estimate.ok or name in estimate.rejected for name in outputs]] = np.nan
        self.ok[rows], self.trusted[rows] = block.ok, block.trusted
        with np.errstate(all="ignore"):
            self.innovation[rows] = block.innovation
            self.innovation_sd[rows] = np.sqrt(np.diagonal(block.innovation_cov, 0, 1, 2))
        for phase, seconds in self.seconds.items():
            seconds[rows] = block.timing[phase] if block.timing else np.nan
        lower, upper = self.estimator.model.limits(block.layout.names)
        slack = 1e-6 * self.estimator.system.typical
        outside = ((block.mean < lower - slack) | (block.mean > upper + slack)).sum(axis=0)
        self.beyond += Counter(dict(zip(block.layout.names, outside.tolist(), strict=True)))
        self._recent.append(block)
        while sum(map(len, self._recent)) - len(self._recent[0]) >= self._recent_rows:
            self._recent.popleft()
        self.variables, self.outputs = traces.by_name(block)
        for output, found in enumerate((self.variables, self.outputs)):
            for name in self.traced & found.keys():
                self._extend(name, bool(output), found[name])
        return block

    def recent(self) -> History:
        """The latest rows, whole. A late reading appears in `y` at the first row from its sample time on."""
        values = np.concatenate([block.values for block in self._recent])[-self._recent_rows :]
        rows = slice(self.done - len(values), self.done)
        t, y = self.log.t[rows], self.log.y[rows].copy()
        for late in self.used:
            if t[0] <= late.t <= t[-1]:
                y[np.searchsorted(t, late.t), late.output] = late.value
        outcomes = [outcome for block in self._recent for outcome in block.outcomes][-len(values) :]
        return History(self.last.layout, t, values, y, outcomes)

    def trace(self, name: str, *, output: bool = False) -> Trace:
        """Of a name that is `traced`. A variable's name wins over an output's, unless the `output` is asked for."""
        return traces.joined(self._traces[name, output or name not in self.variables])

    def scores(self) -> dict[str, Score]:
        periods, references = self.log.model.periodic, self.log.reference.items()
        return {name: traces.scored(self.trace(name), *known, periods.get(name)) for name, known in references}

    def _extend(self, name: str, output: bool, trace: Trace) -> None:
        """A very long trace is thinned, unless it is to be scored."""
        parts = self._traces[name, output]
        parts.append(trace)
        if name not in self.log.reference and sum(len(part.t) for part in parts) > MOST_DRAWN:
            whole = self.trace(name, output=output)
            kept = extremes(*whole, MOST_DRAWN // 2)
            parts[:] = [Trace(*(part[kept] for part in whole))]

    @property
    def _recent_rows(self) -> int:
        return min(RECENT_ROWS, ceil(RECENT_NUMBERS / self.last.layout.size))

    def _revised(self, estimate: Estimate, late: Late) -> Estimate:
        outputs = self.log.model.outputs
        try:
            own = {} if np.isnan(late.sd) else {"R": {outputs[late.output]: late.sd**2}}
            revised = self.estimator.update({outputs[late.output]: late.reading}, t=late.t, **own)
        except InputError as error:
            reason = "it was older than the window" if isinstance(error, LateReadingError) else str(error)
            self.unused.append((late, reason))
            return estimate
        self.used.append(late)
        # The row keeps the innovations of its own readings, and whatever went wrong with them.
        revised.innovation[:], revised.innovation_cov[:] = estimate.innovation, estimate.innovation_cov
        rejected = {*estimate.rejected, *({outputs[late.output]} & {*revised.rejected})}
        if outputs[late.output] in revised.rejected:
            self._late_outliers[estimate.t].append((late.t, outputs[late.output], late.value))
        outcome = revised.outcome if estimate.ok else estimate.outcome
        revised.outcome = replace(outcome, rejected=tuple(name for name in outputs if name in rejected))
        if revised.timing and estimate.timing:
            revised.timing = {
                phase: seconds + estimate.timing.get(phase, 0) for phase, seconds in revised.timing.items()
            }
        return revised

    def _count(self, k: int, estimate: Estimate) -> None:
        outcome, outputs = estimate.outcome, self.log.model.outputs
        if not outcome.ok:
            self.failures += [(k, outcome.note)] if len(self.failures) < MOST_LISTED else []
        elif outcome.note and (outcome.note in self.remarks or len(self.remarks) < MOST_LISTED):
            self.remarks[outcome.note] += 1
        if outcome.ok and outcome.doubt:
            self.doubts[outcome.doubt] += 1
        self.at_bound.update(outcome.at_bound)
        for name in self.traced.intersection(outcome.at_bound):
            self.bound_rows[name][k] = True
        if outcome.rejected:
            self.rejected[k] = [name in outcome.rejected for name in outputs]
            found = self._late_outliers.pop(estimate.t, [])
            found += [(estimate.t, name, self.log.y[k, outputs.index(name)]) for name in outcome.rejected]
            self.outliers += found if len(self.outliers) < MOST_DRAWN else []


def some(names: Sequence[str]) -> Sequence[str]:
    """Evenly spaced, and few enough to draw."""
    return names[:: ceil(len(names) / MOST_TRACED) or 1]
