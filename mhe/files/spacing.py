"""Checks of a log's times against the model's period."""

import re

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.clocks import Scale
from mhe.files.format import SECONDS, setting
from mhe.files.header import counted
from mhe.files.joining import Rows
from mhe.files.run import Run
from mhe.files.series import Series
from mhe.models.model import Model


def check_unit(run: Run, scale: Scale, series: Series, dt: float) -> None:
    """Catch a time column in another unit than the model's, which would give wrong estimates and no error."""
    t, usual, format, notes = series.clock.t, series.clock.step, run.format, run.notes
    if len(t) < 2:
        return
    if not scale.stamped and 2e4 < t[0] < 8e4 and usual < dt / 10 and not (scale.unit or format.resample):
        raise InputError(
            f"{run.name}, row {series.clock.rows[0]}: the time {t[0]:.10g} looks like a spreadsheet's serial date; "
            f"if it is, say so with {setting('dates', 'serial')}, and otherwise set dt near the spacing of {usual:.3g}"
        )
    if not scale.stamped and re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", f"{t[0]:.15g}"):
        pattern = setting("dates", "%Y%m%d%H%M%S"[: len(f"{t[0]:.15g}") - 2])
        notes.append(f"The time {t[0]:.15g} was read as a number. If it is a date, say so with {pattern}.")
    if not scale.stamped and 7e5 < t[0] < 7.5e5 and usual < dt / 10:
        notes.append(
            f"The time {t[0]:.10g} was read as a number. If it is a datenum, use {setting('dates', 'serial')}."
        )
    if not 0.2 < usual / dt < 5 and not (format.resample and usual < dt):
        seconds = usual * SECONDS[scale.unit or "s"]
        unit = min(SECONDS, key=lambda unit: abs(np.log(seconds / SECONDS[unit] / dt)))
        advice = "Check that the time is in the model's unit."
        if scale.unit and unit != scale.unit:
            advice = (
                f"{'Stamps' if scale.stamped else 'Times'} were counted in {scale.unit}; if the model's unit is "
                f"another, use {setting('time_unit', unit)}."
            )
        if usual < dt:
            advice += f" For one row in each dt, use {setting('resample', f'{dt:g}')}."
        notes.append(f"Rows are about {usual:.4g} apart, but dt is {dt:g}. {advice}")
    if format.time_unit and not scale.stamped and not (series.clock.unit or format.elapsed or run.several):
        notes.append(
            "time_unit applies to time stamps, and to times whose unit is known. This log's times are numbers, and "
            f"were used as they are; {setting('elapsed', 's')} gives their unit."
        )


def check_steps(run: Run, scale: Scale, rows: Rows, dt: float, model: Model) -> None:
    steps = np.diff(rows.t)
    if not len(steps):
        return
    gaps = np.flatnonzero(steps > 10 * max(float(np.median(steps)), dt))
    if gaps.size:
        k = gaps[np.argmax(steps[gaps])]
        where = scale.shown(rows.t[k + 1]) if rows.joined else f"row {rows.numbers[k + 1]}"
        run.notes.append(f"{counted(gaps.size, 'gap')} in time (longest: {steps[k]:.6g}, before {where}).")
    periods = steps / dt
    off = np.flatnonzero((np.abs(periods - np.round(periods)) > 0.25) | (periods < 0.5))
    if model.discrete and off.size:
        raise InputError(
            f"{run.name}, row {rows.numbers[off[0] + 1]}: the time moves on by {steps[off[0]]:.6g}, but a "
            f"discrete-time model moves in whole periods of dt = {dt:g}"
            + (f"; for stamps in another unit use {setting('time_unit', 'min')}" if scale.stamped else "")
            + f"; to put the values on such rows use {setting('resample', f'{dt:g}')}"
        )


def tolerance_of(t: Array) -> float:
    return 1e-6 * float(np.median(np.diff(t))) if len(t) > 1 else 0.0
