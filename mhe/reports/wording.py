"""What the reports on a log say and draw alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from mhe.diagnostics.sensors import SPIKE, Spikes
from mhe.diagnostics.traces import Score
from mhe.files.header import counted
from mhe.files.logs import Log
from mhe.reports.charts import Axis
from mhe.reports.verdict import Finding

WANDERING = "state it with wander = { sd = ..., time = ... }, for which `mhe tune --free-run` suggests values"
SCORE_TITLES = ("name", "reference values", "RMSE", "within 2 sd (%)")


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def share(count: int, total: int, noun: str = "row") -> str:
    return f"{count:,} of {counted(total, noun)} ({percent(count / max(total, 1))})"


def percent(part: float) -> str:
    """Never 0 or 100 unless it is exactly that."""
    return f"{100 * part:.2g} %" if part < 0.01 else f"{min(round(100 * part), 99 + (part == 1))} %"


def sources(log: Log) -> str:
    return ", ".join(path.name for path in log.paths)


def time_axis(log: Log) -> Axis:
    """In the numbers of estimates.csv."""
    unit = log.units.get("time") or (log.time_unit if log.stamps else "")
    inside = unit + (f" from {log.origin or log.stamps[0]}" if log.stamps else "")
    return Axis(f"time ({inside})" if inside else "time")


def score_rows(scores: dict[str, Score]) -> list[list[Any]]:
    return [
        [name, score.values, score.rmse, float(np.round(100 * score.within_2_sd, 1))] for name, score in scores.items()
    ]


def missed(name: str, score: Score) -> list[Finding]:
    """A slow estimate's errors are much alike, so all of them count as one, in a χ² test at 1 %."""
    if not (score.within_2_sd < 0.8 and score.size**2 > chdtri(1, 0.01)):
        return []
    reason = (
        f"Only {percent(score.within_2_sd)} of the reference values of {name} lie within 2 standard deviations of the "
        f"estimate (RMSE {score.rmse:.3g})."
    )
    advice = f"Unless the reference is that noisy, the error bars leave out an error of the model: {WANDERING}."
    return [Finding(reason, advice, score.within_2_sd < 0.5 and score.size > 4)]


def on_spikes(name: str, found: Spikes, remedy: str) -> list[Finding]:
    """Readings that were used, although they lay far off. `remedy` is offered only if they are true outliers."""
    if not found.total:
        return []
    reason = f"{counted(found.total, 'reading')} of {name} lay over {SPIKE:g} standard deviations from the prediction"
    if found.explained:
        return [at_steps(f"{reason}, {found.at_steps:,} of them", found)]
    if found.at_steps:
        remedy = f"{found.at_steps:,} came at a step in {found.input}, and may be real. For the others: {remedy}"
    return [Finding(f"{reason}.", remedy)]


def at_steps(opening: str, found: Spikes) -> Finding:
    return Finding(
        f"{opening} at a step in {found.input}.",
        f"Keep those: they show how the model is wrong. Check for a direct effect of {found.input} on the sensor, a "
        "delay, or clocks that disagree.",
    )
