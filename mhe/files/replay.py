"""Run an estimator over a log of any length, and keep only what a report needs."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError, LateReadingError
from mhe._base.results import OK, Estimate, History, Layout
from mhe.estimator import Estimator
from mhe.files.logs import Late, Log

MOST_DRAWN = 4000
MOST_LISTED = 20
# The latest rows are kept whole, for the diagnostics.
RECENT_ROWS, RECENT_NUMBERS = 20_000, 5_000_000


class Replay:
    """Iterate for each row's estimate, with the late readings that the row brings; hand them back to `record`.

    `done` rows have been recorded, `last` is the final block, and `standard` (rows, ny) holds each innovation over its
    standard deviation. `used` and `unused` are the late readings, `failed` counts failed steps and `failures` lists the
    first, and `rejected`, `at_bound`, `beyond` (a bound) and `remarks` count rows by name or text. `seconds` has each
    row's time by phase, and `squares` each sensor's sum of squared innovations.
    """

    def __init__(self, estimator: Estimator, log: Log) -> None:
        self.estimator, self.log = estimator, log
        self.done = self.failed = 0
        self.used: list[Late] = []
        self.unused: list[tuple[Late, str]] = []
        self.failures: list[tuple[int, str]] = []
        self.rejected, self.at_bound, self.remarks = Counter[str](), Counter[str](), Counter[str]()
        self.beyond = Counter[str]()
        self.outliers: list[tuple[float, str, float]] = []
        self.standard = np.full(log.y.shape, np.nan, dtype=np.float32)
        self.squares = np.zeros(log.y.shape[1])
        self.seconds = {phase: np.zeros(len(log), dtype=np.float32) for phase in ("update", "predict")}
        self._recent: deque[History] = deque()
        self._reader = estimator.system.reader(1, derive=True)
        self._drawn: list[Array] = []
        self._stride = 1
        self._late_outliers: defaultdict[float, list[tuple[float, str, float]]] = defaultdict(list)
        self._steps = estimator.replay(log.y, log.u, log.t)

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
        with np.errstate(all="ignore"):
            self.standard[rows] = block.innovation / np.sqrt(np.diagonal(block.innovation_cov, 0, 1, 2))
            self.squares += np.nansum(block.innovation**2, axis=0)
        for phase, seconds in self.seconds.items():
            seconds[rows] = block.timing[phase] if block.timing else np.nan
        lower, upper = self.estimator.model.limits(block.layout.names)
        slack = 1e-6 * self.estimator.system.typical
        outside = ((block.mean < lower - slack) | (block.mean > upper + slack)).sum(axis=0)
        self.beyond += Counter(dict(zip(block.layout.names, outside.tolist(), strict=True)))
        self._recent.append(block)
        while sum(map(len, self._recent)) - len(self._recent[0]) >= self._recent_rows:
            self._recent.popleft()
        for k in range(-first % self._stride, len(block), self._stride):
            self._drawn.append(self._point(block, k, first + k))
        while len(self._drawn) > MOST_DRAWN:
            self._drawn, self._stride = self._drawn[::2], 2 * self._stride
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

    def trace(self, name: str, *, output: bool = False) -> History:
        """One estimate, or the model's output at the estimate, with its variance, at rows few enough to draw."""
        layout, points = self.last.layout, np.array(self._drawn)
        names = layout.names + layout.algebraics
        i = len(names) + layout.outputs.index(name) if output else names.index(name)
        values = points[:, 1:].reshape(len(points), 2, -1)[:, :, i]
        return History(Layout([name], (), (), ()), points[:, 0], values, np.empty((len(points), 0)), ())

    @property
    def _recent_rows(self) -> int:
        return min(RECENT_ROWS, ceil(RECENT_NUMBERS / self.last.layout.size))

    def _revised(self, estimate: Estimate, late: Late) -> Estimate:
        outputs = self.log.model.outputs
        try:
            revised = self.estimator.update({outputs[late.output]: late.value}, t=late.t)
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
        outcome = estimate.outcome
        if not outcome.ok:
            self.failed += 1
            self.failures += [(k, outcome.note)] if self.failed <= MOST_LISTED else []
        elif outcome.note and (outcome.note in self.remarks or len(self.remarks) < MOST_LISTED):
            self.remarks[outcome.note] += 1
        self.at_bound.update(outcome.at_bound)
        self.rejected.update(outcome.rejected)
        if outcome.rejected:
            found = self._late_outliers.pop(estimate.t, [])
            found += [
                (estimate.t, name, self.log.y[k, self.log.model.outputs.index(name)]) for name in outcome.rejected
            ]
            self.outliers += found if len(self.outliers) < MOST_DRAWN else []

    def _point(self, block: History, k: int, row: int) -> Array:
        """The time; the states, unknowns, algebraic variables and outputs; and the variances of those."""
        reader, ny, cov = self._reader, block.layout.ny, block.cov[k]
        reader.x[0], reader.z[0], reader.u[:] = block.mean[k], block.z[k], self.log.u[row]
        valid = 1.0 if reader.run() else np.nan
        C = reader.jacobian[0][:ny]
        means = [block.mean[k], block.z[k], valid * reader.out[0][:ny]]
        with np.errstate(all="ignore"):
            variances = [cov.diagonal(), np.zeros(len(block.z[k])), ((C @ cov) * C).sum(axis=1)]
        return np.concatenate([block.t[k : k + 1], *means, *variances])
