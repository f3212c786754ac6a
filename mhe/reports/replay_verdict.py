"""The verdict on a replayed log. docs/diagnostics.md lists its limits."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mhe.diagnostics.sensors import SensorCheck, spikes
from mhe.diagnostics.traces import Score
from mhe.files.header import counted
from mhe.files.replay import Replay
from mhe.moving_horizon import MHE
from mhe.reports.verdict import Finding, Verdict
from mhe.reports.wording import WANDERING, at_steps, listed, missed, on_spikes, percent, share

# Shares of the rows: from the first a finding is made, and from the second it rules the run out.
UNTRUSTED, ON_A_BOUND = (0.05, 1 / 3), (0.1, 0.5)
MOST_FAILED = 0.05
# One false alarm of the trust tests lasts some ten rows, and so does the start from a poor prior.
BRIEF = 30
MOST_SENSORS = 6  # that get findings of their own


class RunJudge:
    """`sensors` has each output's check, and `findings` its findings. `verdict` sums up.

    A `cautious` configuration allows for model error, so one-step errors below its expectation are no fault.
    """

    def __init__(self, replay: Replay, *, cautious: bool = False) -> None:
        self.replay, self.log, self.rows, self._cautious = replay, replay.log, replay.done, cautious
        outputs, done = self.log.model.outputs, slice(replay.done)
        self.sensors = {
            name: SensorCheck(
                np.where(replay.rejected[done, i], np.nan, self.log.y[done, i]),
                replay.innovation[done, i],
                replay.innovation_sd[done, i],
                len(outputs),
                self.log.model.periodic.get(name),
            )
            for i, name in enumerate(outputs)
        }
        self.findings = {name: list(self._sensor(i, name)) for i, name in enumerate(outputs)}

    def verdict(self, others: Sequence[Finding], scores: Mapping[str, Score]) -> Verdict:
        troubled = [name for name, found in self.findings.items() if found]
        troubled.sort(key=lambda name: not any(finding.grave for finding in self.findings[name]))
        sensors = [finding for name in troubled[:MOST_SENSORS] for finding in self.findings[name]]
        if rest := troubled[MOST_SENSORS:]:
            sensors.append(Finding(f"There are findings on {listed(rest)} too.", "See the report's table of sensors."))
        run = [*self._failures(), *self._trust()]
        found = [*others, *run, *self._bounds(bool(run or sensors)), *sensors, *self._late()]
        found += [finding for name, score in scores.items() for finding in missed(name, score)]
        return Verdict("These estimates", found, list(self._evidence()))

    def _evidence(self) -> Iterator[str]:
        replay = self.replay
        yield f"{share(int(replay.trusted.sum()), self.rows)} can be trusted, and {replay.failed or 'none'} failed."
        ratios = [c.rms / c.repeating for c in self.sensors.values() if c.judged and c.repeating > 0]
        if ratios:
            span = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))
            yield f"The one-step error is {span} times that of repeating the last reading."
        if not any(check.judged for check in self.sensors.values()):
            yield "There are too few readings to test the model against them."
        if rejected := int(replay.rejected.sum()):
            yield f"{counted(rejected, 'reading')} rejected."
        if bound := [f"{name} in {percent(count / self.rows)}" for name, count in replay.at_bound.most_common()]:
            yield f"On a bound: {listed(bound, 4)} of the rows."

    def _failures(self) -> Iterator[Finding]:
        if failed := self.replay.failed:
            k, why = self.replay.failures[0]
            yield Finding(
                f"{share(failed, self.rows, 'step')} failed (first: row {self.log.rows[k]}: {why}).",
                "Their estimates are fallbacks. Check that row's inputs, the units, and the bounds.",
                failed > MOST_FAILED * self.rows,
            )

    def _trust(self) -> Iterator[Finding]:
        doubts, trusted = self.replay.doubts, self.replay.trusted[: self.rows]
        count, tail = doubts.total(), int(np.argmax(np.append(trusted[::-1], True)))
        lasting = count > BRIEF + UNTRUSTED[0] * self.rows
        if lasting or (count and tail >= BRIEF) or count > max(self.rows / 2, 3):
            since = f" No row is trusted from time {self.log.t[self.rows - tail]:.6g} on." if tail >= BRIEF else ""
            ((why, _),) = doubts.most_common(1)
            yield Finding(
                f"{share(count, self.rows)} cannot be trusted, most often because {why}.{since}",
                "Use only rows with trusted = 1. If the marks in the report are everywhere, run `mhe tune`; if they "
                "come in stretches, look for what the plant did there that the model lacks.",
                count > UNTRUSTED[1] * self.rows,
            )

    def _bounds(self, misfit: bool) -> Iterator[Finding]:
        """A state may well rest on its bound, as a concentration does at 0. An unknown seldom does."""
        replay, unknowns = self.replay, self.replay.last.layout.unknowns
        parts = {name: count / self.rows for name, count in replay.at_bound.most_common()}
        ended = [name for name in replay.last.at_bound[-1] if name in unknowns]
        for estimated in (True, False):
            least = ON_A_BOUND[0 if estimated or misfit else 1]
            names = [n for n, part in parts.items() if (n in unknowns) == estimated and (part > least or n in ended)]
            if names:
                counts = listed([f"{name} in {share(replay.at_bound[name], self.rows)}" for name in names], 4)
                yield Finding(
                    f"On a bound: {counts}." + (f" Ended on a bound: {listed(ended)}." if estimated and ended else ""),
                    ("" if estimated else "Unless the plant really rests there, the bound is hiding an error. ")
                    + "The model, the noise levels or the bound may be wrong. Error bars on a bound are too narrow.",
                    estimated and misfit and parts[names[0]] > ON_A_BOUND[1],
                )
        if beyond := replay.beyond.most_common():
            counts = listed([f"{name} in {counted(count, 'row')}" for name, count in beyond])
            yield Finding(
                f"Estimates lie beyond their bounds ({counts}).",
                "The method mhe keeps them inside.",
                beyond[0][1] > ON_A_BOUND[1] * self.rows,
            )

    def _sensor(self, i: int, name: str) -> Iterator[Finding]:
        check, log, done = self.sensors[name], self.log, slice(self.rows)
        y, u, rejected = log.y[done, i], log.u[done], self.replay.rejected[done, i]
        if check.frozen:
            first, last = check.frozen
            yield Finding(
                f"{name} reads exactly {y[first]:.6g} from time {log.t[first]:.6g} to {log.t[last]:.6g}.",
                "If the sensor was frozen or saturated, mark those readings as missing: the estimator believed them.",
                last - first > UNTRUSTED[1] * self.rows,
            )
        remedy = f'A robust loss discounts spikes: loss = "huber" for {name} under [outputs].'
        yield from on_spikes(name, spikes(check.far, y, u, log.model.inputs), remedy)
        if check.loses:
            advice = "Check the model's parameters, inputs and units. `mhe tune` fits parameters and noise levels."
            if check.misjudged < 0:
                advice = f"The sd of {name} is well above its scatter. If that allows for model error, it does no harm."
            yield Finding(
                f"Repeating the last reading predicts {name} better than the model does (RMS error "
                f"{check.repeating:.3g} against {check.rms:.3g}).",
                advice,
                check.rms > 2 * check.repeating and check.misjudged >= 0,
            )
        if check.misjudged > 0 or (check.misjudged and not self._cautious):
            side = "narrow" if check.misjudged > 0 else "wide"
            yield Finding(
                f"The errors in predicting {name} are {np.sqrt(check.nis):.2g} times as large as the estimator "
                f"expects, so its error bars are too {side}.",
                "`mhe tune` fits the noise levels to a log.",
                check.nis > 9,
            )
        if check.offset:
            yield Finding(
                f"{name} reads {'above' if check.offset > 0 else 'below'} its prediction, by {abs(check.offset):.2g} "
                "standard deviations on average.",
                "Check the sensor's calibration, or estimate a bias, a disturbance or a parameter.",
            )
        elif check.memory and check.misjudged >= 0:
            yield Finding(
                f"The errors in predicting {name} persist from one reading to the next (autocorrelation "
                f"{check.memory:.2f}), so error bars may be too narrow.",
                f"The model misses something slow. Add it, or {WANDERING}.",
            )
        count, readings = int(rejected.sum()), int((np.isfinite(y) | rejected).sum())
        if count >= 2 + readings / 2000:  # more than chance puts beyond a robust loss's 4 standard deviations
            reason, found = f"{share(count, readings, 'reading')} of {name}", spikes(rejected, y, u, log.model.inputs)
            if found.explained:
                yield at_steps(f"{reason} were rejected, {found.at_steps:,} of them", found)
            else:
                advice = "See them in the report. If they are real, the model or its noise levels are wrong."
                yield Finding(f"{reason} were rejected as outlying.", advice, count > UNTRUSTED[1] * readings)

    def _late(self) -> Iterator[Finding]:
        if unused := self.replay.unused:
            late, why = unused[0]
            oldest = max(self.log.t[late.row] - late.t for late, _ in unused)
            advice = f"The longest delay was {oldest:.4g}; the horizon must span that."
            if not isinstance(self.replay.estimator, MHE):
                why, advice = "a filter cannot go back", "The methods mhe and fie can use them."
            reason = f"{counted(len(unused), 'late reading')} could not be used"
            yield Finding(f"{reason} (first: row {self.log.rows[late.row]}: {why}).", advice)
