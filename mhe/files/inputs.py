"""An input in every row of a run, from the values that were logged."""

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.clocks import Scale
from mhe.files.header import counted
from mhe.files.joining import Rows
from mhe.files.series import Series
from mhe.files.spacing import tolerance_of
from mhe.files.tables import refuse_limits


def _input_gaps(series: Series) -> NDArray[np.bool_]:
    refuse_limits(series)
    gaps = np.isnan(series.numbers)
    if gaps.all():
        where = series.place(0) if len(gaps) else repr(series.title)
        raise InputError(f"{where}: this input has no value in any row")
    return gaps


def linear(series: Series, rows: Rows, scale: Scale, notes: list[str]) -> Array:
    """An input that goes linearly from each of its values to the next, whatever rows lie between them."""
    known = ~_input_gaps(series)
    t, slack = series.clock.t[known], tolerance_of(rows.t)
    if missing := rows.missing(series):
        notes.append(f"The input {series.title!r} was interpolated over {counted(missing, 'missing row')}.")
    if rows.t[0] < t[0] - slack or rows.t[-1] > t[-1] + slack:
        notes.append(
            f"The input {series.title!r} is known from {scale.shown(t[0])} to {scale.shown(t[-1])}; outside that, its "
            "nearest value was held."
        )
    return np.interp(rows.t, t, series.numbers[known])


def held(series: Series, rows: Rows, scale: Scale, notes: list[str]) -> Array:
    """An input with each gap filled by the value before it, or at the start by the first value."""
    clock, title, gaps = series.clock, series.title, _input_gaps(series)
    first, cells, own = int(np.argmin(gaps)), np.arange(len(gaps)), rows.rows_of(clock.t)
    source = np.maximum.accumulate(np.where(gaps, first, cells))
    if (felt := gaps & (own >= 0) & (own < len(rows))).any():
        longest = counted(int(np.abs(cells - source)[felt].max()), "row")
        note = (
            f"The input {title!r} was held at its last value over {counted(int(felt.sum()), 'missing row')} "
            f"(first: row {clock.rows[np.argmax(felt)]}; longest gap: {longest})."
        )
        if felt[:first].any():
            note += f" Its first value, in row {clock.rows[first]}, also stands for the rows before."
        notes.append(note)
    if not rows.joined:
        return series.numbers[source][rows.kept]
    if own[0] > 0:
        notes.append(
            f"The input {title!r} begins at {scale.shown(clock.t[0])}, so its first value also stands for the "
            f"{counted(min(int(own[0]), len(rows)), 'row')} before."
        )
    if rows.t[-1] > clock.until + 2 * (clock.step if len(gaps) > 1 else 0):
        notes.append(f"The log of the input {title!r} ends at {scale.shown(clock.until)}; its last value was held.")
    column = rows.held(clock.t, series.numbers[source])
    return np.where(np.isnan(column), series.numbers[first], column)
