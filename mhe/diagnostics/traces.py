"""Every quantity that a run reports, by name, and its score against reference values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.results import History
from mhe.diagnostics.sensors import root_mean_square
from mhe.models.system import System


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


def outputs(system: System, history: History, u: Array) -> dict[str, Trace]:
    """The model's outputs at the estimates: h(x), with the variance C P Cᵀ. NaN where the model gives none."""
    reader, ny = system.reader(1, derive=True), system.ny
    means, slopes = np.full((len(history), ny), np.nan), np.full((len(history), ny, system.n), np.nan)
    for k, (x, z) in enumerate(zip(history.mean, history.z, strict=True)):
        reader.x[0], reader.z[0], reader.u[:] = x, z, u[k]
        if reader.run():
            means[k], slopes[k] = reader.out[0, :ny], reader.jacobian[0, :ny]
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.maximum(((slopes @ history.cov) * slopes).sum(axis=2), 0))
    return {name: Trace(history.t, means[:, i], sd[:, i]) for i, name in enumerate(system.model.outputs)}


def variables(history: History) -> dict[str, Trace]:
    """The states, unknowns and algebraic variables. They are copies, as a view would keep the covariances alive."""
    layout = history.layout
    found = {name: Trace(history.t, history[name].copy(), history.sd(name)) for name in layout.names}
    return found | {
        name: Trace(history.t, history[name].copy(), np.full(len(history), np.nan)) for name in layout.algebraics
    }


def joined(parts: Sequence[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*parts, strict=True)))


def scored(trace: Trace, times: Array, values: Array) -> Score:
    """Between two rows the estimate is interpolated. Values outside the trace's span are left out."""
    inside = (trace.t[0] <= times) & (times <= trace.t[-1])
    mean, sd = (np.interp(times[inside], trace.t, part) for part in (trace.mean, trace.sd))
    errors = np.abs(mean - values[inside])
    with np.errstate(all="ignore"):
        within = float(np.mean(errors <= 2 * sd)) if np.isfinite(sd).any() else np.nan
        return Score(len(errors), root_mean_square(errors), within, root_mean_square(errors / sd))
