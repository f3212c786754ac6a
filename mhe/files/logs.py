"""The files of a run, matched to a model: readings, inputs and times, with the readings that came late set apart."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.clocks import Scale
from mhe.files.format import SECONDS, setting
from mhe.files.header import Column, counted
from mhe.files.joining import Rows, on_one_clock
from mhe.files.run import Found, Run
from mhe.files.series import Series
from mhe.files.tables import left_out_limits, refuse_limits, split_limits
from mhe.models.model import Model


class Late(NamedTuple):
    """A reading of output number `output`, taken at time `t`, that became known at row index `row`.

    `beyond` is -1 if it is only known to lie below `limit`, and +1 above; `value` is then NaN.
    """

    row: int
    t: float
    output: int
    value: float
    beyond: int = 0
    limit: float = math.nan


@dataclass(frozen=True, eq=False)
class Log:
    """`y` (rows, ny), `u` (rows, nu) and `t` (rows,), as `run` takes them. Gaps in `u` are filled.

    Readings with an earlier sample time are in `late` and not in `y`. `rows` are the row numbers in the file, `stamps`
    its time stamps if it has any, `titles` and `missing` each name's column and its number of empty cells, and `notes`
    what the user should be told. With stamps, `t` counts `time_unit` from the stamp `origin`, which need not be that
    of the first row. `paths` are all the files, and `path` is the first; rows that are joined from several clocks are
    numbered from 1.

    `beyond` (rows, ny) is -1 where a cell said <limit, +1 where it said >limit, and otherwise 0. There `y` is NaN and
    `limit` (rows, ny) holds the limit; elsewhere `limit` is NaN. `reference` maps names to (times, values), finite and
    within the span of `t`. `units` has the names, and "time", whose unit is known.
    """

    path: Path
    model: Model
    y: Array
    u: Array
    t: Array
    late: list[Late]
    rows: NDArray[np.int_]
    stamps: list[str] | None
    time_unit: str
    titles: dict[str, str]
    missing: dict[str, int]
    notes: list[str]
    paths: tuple[Path, ...]
    origin: str | None
    beyond: NDArray[np.int8]
    limit: Array
    reference: dict[str, tuple[Array, Array]]
    units: dict[str, str]

    def __len__(self) -> int:
        return len(self.t)

    def first(self, name: str) -> float:
        """The first value of an output or input."""
        if name not in self.model.outputs:
            return float(self.u[0, self.model.inputs.index(name)])
        i = self.model.outputs.index(name)
        found = [(self.t[k], self.y[k, i]) for k in np.flatnonzero(~np.isnan(self.y[:, i]))[:1]]
        found += [(late.t, late.value) for late in self.late if late.output == i and not late.beyond]
        if not found:
            raise InputError(f"a first reading of {name} is asked for, but {self.path} has none")
        return float(min(found)[1])

    def in_hindsight(self) -> tuple[Array, Array, Array]:
        """(y, u, t) with each late reading at its sample time, in a new row if need be, for work on a whole log.

        A discrete-time model takes the nearest row. Readings from before the first row are left out.
        """
        late = [reading for reading in self.late if reading.t >= self.t[0] and not reading.beyond]
        taken = np.array([reading.t for reading in late])
        nearest = self.t[np.searchsorted((self.t[1:] + self.t[:-1]) / 2, taken)]
        taken = np.where(self.model.discrete | (np.abs(taken - nearest) <= _tolerance(self.t)), nearest, taken)
        t = np.union1d(self.t, taken)
        y = np.full((len(t), self.y.shape[1]), np.nan)
        y[np.searchsorted(t, self.t)] = self.y
        for k, reading in zip(np.searchsorted(t, taken), late, strict=True):
            y[k, reading.output] = reading.value
        return y, self.u[np.searchsorted(self.t, t, side="right") - 1], t


def read_log(
    run: Run,
    model: Model,
    dt: float,
    *,
    columns: Mapping[str, Any],
    constants: Mapping[str, float],
    sample_times: Mapping[str, Column],
    reference: Mapping[str, Column],
    units: Mapping[str, str],
) -> Log:
    """`columns` maps "time" and names to columns (False for none); other names are looked for among the titles."""
    notes = run.notes
    scored = {("reference", name): _reference_column(run, name, column) for name, column in reference.items()}
    found = _columns(run, model, columns, constants, {name: where for (_, name), where in scored.items()})
    # A model may take the time itself as an input.
    time = columns.get("time", found["time"][0].at + 1 if "time" in found else True)
    sampled = {name: column for name, column in sample_times.items() if name in found}
    recording = run.read(found | scored, time, dt, sampled=sampled, aside=scored)
    series, scale = {name: recording.series[name] for name in found}, recording.scale
    uses = [(spot.layout, spot.at) for where in found.values() for spot in where]
    if type(time) in (int, str) and "time" not in found:
        uses += [(layout, i) for layout, clock in recording.times.items() for i in clock]
    notes += [f"The column {file.title(i)!r} is used for {n} names." for (file, i), n in Counter(uses).items() if n > 1]
    if scale.kind == "none" and time is not False:
        notes.append(f"No time column was found, so rows are taken as dt = {dt:g} apart; [columns] can name one.")
    rows = _rows(run, scale, series, model, dt)
    y, beyond = np.full((len(rows), len(model.outputs)), np.nan), np.zeros((len(rows), len(model.outputs)), np.int8)
    late: list[Late] = []
    for i, name in ((i, name) for i, name in enumerate(model.outputs) if name in series):
        if np.isnan(series[name].numbers).all():
            notes.append(f"The column {series[name].title!r} is empty, so {name} is never measured.")
        prompt = series[name]
        if name in sampled:
            prompt, own = _set_apart(prompt, str(sampled[name]), rows, i, notes)
            late += own
        y[:, i], beyond[:, i] = rows.readings(prompt)
    if not late and np.isnan(y).all():
        raise InputError(f"{run.name}: there is no reading of {' or '.join(model.outputs[:8])} in any row")
    if rows.joined and not late:
        _note_late_start(rows, scale, int(np.argmin(np.isnan(y).all(axis=1))), dt, notes)
    titles = {name: each.title for name, each in series.items()}
    limit = split_limits(y, beyond, [titles.get(name, name) for name in model.outputs], notes)
    u = np.empty((len(rows), len(model.inputs)))
    for i, name in enumerate(model.inputs):
        u[:, i] = constants[name] if name in constants else _held(series[name], rows, scale, notes)
    known = [(name, recording.series[kind, name].unit) for kind, name in scored]
    known += [*((name, each.unit) for name, each in series.items()), ("time", scale.unit), *units.items()]
    return Log(
        path=run.paths[0],
        model=model,
        y=y,
        u=u,
        t=rows.t,
        late=sorted(late),
        rows=rows.numbers,
        stamps=rows.stamps,
        time_unit=scale.unit or "s",
        titles=titles,
        missing={name: rows.missing(each) for name, each in series.items()},
        notes=notes,
        paths=run.paths,
        origin=scale.origin,
        beyond=beyond,
        limit=limit,
        reference={key[1]: _within(recording.series[key], rows.t, notes) for key in scored},
        units={name: unit for name, unit in known if unit},
    )


def _reference_column(run: Run, name: str, column: Column) -> Found:
    try:
        return run.index(column)
    except InputError as error:
        raise InputError(f"{error} It is the reference for {name}; --set reference.{name}= does without.") from error


def _columns(
    run: Run, model: Model, columns: Mapping[str, Any], constants: Mapping[str, float], scored: Mapping[str, Found]
) -> dict[str, Found]:
    """Where each output and input is. An output does not take a reference's column unless [columns] says so."""
    found, hidden = {}, []
    for name in (*model.outputs, *(name for name in model.inputs if name not in constants)):
        if columns.get(name) is False:
            continue
        unstated = name in model.outputs and name not in columns
        if unstated and (run.find(name) in scored.values() or (name in scored and not run.find(name))):
            hidden.append(name)
            continue
        try:
            found[name] = run.index(columns.get(name, name))
        except InputError as error:
            if name in columns:
                raise
            raise InputError(
                f'{error} Say where {name} is under [columns], as in {name} = "its title" or {name} = 2.'
            ) from error
        if found[name] in scored.values():
            run.notes.append(
                f"The estimator reads {found[name][0].title!r} as {name}, so it is no independent reference."
            )
    if hidden:
        message = (
            f"{', '.join(hidden)} {'is' if len(hidden) == 1 else 'are'} not measured, since the estimator never sees a "
            f"reference; to measure {hidden[0]}, name its column under [columns]"
        )
        if not found.keys() & model.outputs:
            raise InputError(f"{run.name}: there is no reading in any row; {message}")
        run.notes.append(f"{message}.")
    _refuse_shared(found, columns)
    return found


def _refuse_shared(found: dict[str, Found], columns: Mapping[str, Any]) -> None:
    """Loose matching must not hand one column to two names, such as the time t to the temperature T."""
    for name, spot in ((name, spot) for name, where in found.items() for spot in where):
        if name not in columns and spot.title != name:
            rivals = [other for other, where in found.items() if spot in where and other != name]
            if rivals or spot.title.split()[0] == "t" != name or columns.get("time") in (spot.at + 1, spot.title):
                raise InputError(
                    f"{spot.layout.header.path}: there is no column {name!r}, and {spot.title!r} seems to hold "
                    f"{rivals[0] if rivals else 'the time'}. Say where {name} is under [columns]."
                )


def _rows(run: Run, scale: Scale, series: Mapping[str, Series], model: Model, dt: float) -> Rows:
    read = sorted((series[name].clock for name in model.outputs if name in series), key=lambda clock: -len(clock.t))
    held = [series[name].clock for name in model.inputs if name in series]
    # Several clocks do not tick together, and a discrete-time model knows only whole periods.
    period = run.format.resample or (dt if model.discrete and not on_one_clock(read + held) else None)
    rows = Rows(run.name, scale, read, held, run.notes, period, dt)
    finest = min(series.values(), key=lambda each: each.clock.step)
    _check_unit(run, scale, finest, dt)
    if rows.joined and not period and len(rows) > 1:
        note = f"The clocks were joined into {counted(len(rows), 'row')}. Each reading keeps its time."
        if (dense := dt / np.mean(np.diff(rows.t))) > 1.5:
            advice = setting("resample", f"{dt:g}")
            note += f" There are {dense:.3g} rows in each dt, and the horizon counts rows; {advice} gives one."
        run.notes.append(note)
    _check_steps(run, scale, rows, dt, model)
    return rows


def _note_late_start(rows: Rows, scale: Scale, first: int, dt: float, notes: list[str]) -> None:
    if rows.t[first] - rows.t[0] > 10 * dt:
        notes.append(
            f"The run begins at {scale.shown(rows.t[0])}, where x0 applies, but the first reading comes at "
            f"{scale.shown(rows.t[first])}. To begin there, use {setting('start', f'{rows.t[first]:.10g}')}."
        )


def _held(series: Series, rows: Rows, scale: Scale, notes: list[str]) -> Array:
    """An input with each gap filled by the value before it, or at the start by the first value."""
    refuse_limits(series)
    clock, title, gaps = series.clock, series.title, np.isnan(series.numbers)
    if gaps.all():
        where = series.place(0) if len(gaps) else repr(title)
        raise InputError(f"{where}: this input has no value in any row")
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


def _set_apart(series: Series, title: str, rows: Rows, output: int, notes: list[str]) -> tuple[Series, list[Late]]:
    """The series without the readings that have an earlier sample time, and those."""
    assert series.taken is not None
    t, taken, numbers, beyond = series.clock.t, series.taken, series.numbers.copy(), series.beyond.copy()
    present, tolerance, known = ~np.isnan(numbers), _tolerance(t), rows.rows_of(t)
    late, seen, again = [], set(), 0
    if untimed := int((present & np.isnan(taken)).sum()):
        notes.append(f"{counted(untimed, 'reading')} had no sample time in {title!r}, so the row's own time was used.")
    for k in np.flatnonzero(present & ~np.isnan(taken)).tolist():
        if taken[k] > t[k] + tolerance:
            raise InputError(f"{series.place(k)}: its sample time in {title!r} lies after the row's own time")
        reading = when, number, side = float(taken[k]), float(numbers[k]), int(beyond[k])
        row = int(known[k])
        # A historian repeats the last result in every row until the next one comes.
        if reading in seen:
            numbers[k], beyond[k], again = np.nan, 0, again + 1
        elif 0 <= row < len(rows) and when < min(t[k], rows.t[row]) - tolerance:
            numbers[k], beyond[k] = np.nan, 0
            late.append(Late(row, when, output, math.nan, side, number) if side else Late(row, when, output, number))
        seen.add(reading)
    if again:
        notes.append(f"{counted(again, 'row')} repeated a result with the same time in {title!r}; each counts once.")
    if limits := sum(bool(reading.beyond) for reading in late):
        notes.append(left_out_limits(series.title, limits))
    return replace(series, numbers=numbers, beyond=beyond), late


def _within(series: Series, t: Array, notes: list[str]) -> tuple[Array, Array]:
    """A reference's times and values, where the run has estimates to compare them with."""
    times, values, slack = series.clock.t, series.values, _tolerance(t)
    known = ~np.isnan(values)
    inside = known & (times >= t[0] - slack) & (times <= t[-1] + slack)
    if limits := int(np.count_nonzero(series.beyond)):
        notes.append(left_out_limits(series.title, limits))
    if not known.any():
        notes.append(f"The reference {series.title!r} has no values.")
    elif outside := int((known & ~inside).sum()):
        notes.append(f"The reference {series.title!r} has {outside:,} of its {known.sum():,} values outside the run.")
    return np.clip(times[inside], t[0], t[-1]), values[inside]


def _check_unit(run: Run, scale: Scale, series: Series, dt: float) -> None:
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


def _check_steps(run: Run, scale: Scale, rows: Rows, dt: float, model: Model) -> None:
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


def _tolerance(t: Array) -> float:
    return 1e-6 * float(np.median(np.diff(t))) if len(t) > 1 else 0.0
