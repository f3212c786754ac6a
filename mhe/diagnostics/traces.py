"""Every quantity that a run reports, by name, and its score against reference values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.results import History
from mhe.diagnostics.sensors import root_mean_square, short_way


class Trace(NamedTuple):
    """An estimate and its standard deviation at the times `t`, all (rows,)."""

    t: Array
    mean: Array
    sd: Array


class Score(NamedTuple):
    """Against so many reference `values`. `within_2_sd` is a share, and `size` the RMS of error over stated sd."""

    values: int
    rmse: float
    within_2_sd: float
    size: float


def by_name(history: History) -> tuple[dict[str, Trace], dict[str, Trace]]:
    """The variables and derived quantities, and apart from them the outputs, which may share a state's name."""
    layout = history.layout
    assert layout.reporter
    further = list(dict.fromkeys([*layout.reporter.names, *layout.outputs]))
    means, sds = (layout.reporter(further, history, spread).T for spread in (False, True))
    reported = {name: Trace(history.t, mean, sd) for name, mean, sd in zip(further, means, sds, strict=True)}
    # Copies, as a view would keep the covariances alive.
    variables = {name: Trace(history.t, history[name].copy(), history.sd(name)) for name in layout.names}
    variables |= {n: trace for n, trace in reported.items() if n in layout.algebraics or n not in layout.outputs}
    return variables, {name: reported[name] for name in layout.outputs}


def joined(parts: Sequence[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*parts, strict=True)))


def scored(trace: Trace, times: Array, values: Array, period: float | None = None) -> Score:
    """Between two rows the estimate is interpolated. Values outside the trace's span are left out."""
    inside = (trace.t[0] <= times) & (times <= trace.t[-1])
    unbroken = np.unwrap(trace.mean, period=period) if period else trace.mean
    mean, sd = (np.interp(times[inside], trace.t, part) for part in (unbroken, trace.sd))
    errors = np.abs(short_way(mean - values[inside], period))
    with np.errstate(all="ignore"):
        within = float(np.mean(errors <= 2 * sd)) if np.isfinite(sd).any() else np.nan
        return Score(len(errors), root_mean_square(errors), within, root_mean_square(errors / sd))
