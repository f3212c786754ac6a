"""The files of a run, matched to a model: readings, inputs and times, with the readings that came late set apart."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.readings import Above, Below
from mhe.files import inputs
from mhe.files.clocks import Scale
from mhe.files.format import setting
from mhe.files.header import Column, counted
from mhe.files.joining import Rows, on_one_clock
from mhe.files.run import Found, Run
from mhe.files.series import Series
from mhe.files.spacing import check_steps, check_unit, tolerance_of
from mhe.files.tables import left_out_limits
from mhe.models.model import Model


class Late(NamedTuple):
    """A reading of output number `output`, taken at time `t`, that became known at row index `row`.

    `beyond` is -1 if it is only known to lie below `limit`, and +1 above; `value` is then NaN. `sd` is its
    own standard deviation, or NaN.
    """

    row: int
    t: float
    output: int
    value: float
    beyond: int = 0
    limit: float = math.nan
    sd: float = math.nan

    @property
    def reading(self) -> float | Below | Above:
        """As `update` takes it."""
        return _beyond(self.beyond, self.limit) if self.beyond else self.value


@dataclass(frozen=True, eq=False)
class Log:
    """`y` (rows, ny), `u` (rows, nu) and `t` (rows,), as `run` takes them. Gaps in `u` are filled.

    Readings with an earlier sample time are in `late` and not in `y`. `rows` are the row numbers in the file, `stamps`
    its time stamps if it has any, `titles` and `missing` each name's column and its number of empty cells, and `notes`
    what the user should be told. With stamps, `t` counts `time_unit` from the stamp `origin`, which need not be that
    of the first row. `paths` are all the files, and `path` is the first; rows that are joined from several clocks are
    numbered from 1.

    `beyond` (rows, ny) is -1 where a cell said <limit, +1 where it said >limit, and otherwise 0. There `y` is NaN and
    `limit` (rows, ny) holds the limit; elsewhere `limit` is NaN. `readings` has both. `R` (rows, ny) has each reading's
    variance, if a column gives any. `reference` maps names to (times, values), finite and within the span of `t`.
    `units` has the names, and "time", whose unit is known. The inputs `interpolated` are linear between their values.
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
    R: Array | None = None
    interpolated: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.t)

    @property
    def readings(self) -> Any:
        """`y` with a `Below` or an `Above` for each limit, as in `run(log.readings, log.u, log.t, R=log.R)`."""
        if not self.beyond.any():
            return self.y
        y, limited = self.y.astype(object), self.beyond != 0
        y[limited] = list(map(_beyond, self.beyond[limited].tolist(), self.limit[limited].tolist()))
        return y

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
        """(y, u, t) of `without_delays`."""
        whole = self.without_delays()
        return whole.y, whole.u, whole.t

    def without_delays(self) -> "Log":
        """With each late reading at its sample time, in a new row if need be, for work on a whole log.

        A discrete-time model takes the nearest row. Readings from before the first row are left out.
        """
        if not self.late:
            return self
        late = [reading for reading in self.late if reading.t >= self.t[0]]
        taken = np.array([reading.t for reading in late])
        nearest = self.t[np.searchsorted((self.t[1:] + self.t[:-1]) / 2, taken)]
        taken = np.where(self.model.discrete | (np.abs(taken - nearest) <= tolerance_of(self.t)), nearest, taken)
        t = np.union1d(self.t, taken)
        own, before = np.searchsorted(t, self.t), np.searchsorted(self.t, t, side="right") - 1
        y, limit = np.full((2, len(t), self.y.shape[1]), np.nan)
        beyond, u, R = np.zeros(y.shape, np.int8), self.u[before], None if self.R is None else self.R[before]
        y[own], limit[own], beyond[own] = self.y, self.limit, self.beyond
        for k, reading in zip(np.searchsorted(t, taken), late, strict=True):
            cell = k, reading.output
            y[cell], limit[cell], beyond[cell] = reading.value, reading.limit, reading.beyond
            if R is not None:
                R[cell] = R[cell] if math.isnan(reading.sd) else reading.sd**2
        for i in map(self.model.inputs.index, self.interpolated):
            u[:, i] = np.interp(t, self.t, self.u[:, i])
        return replace(
            self, y=y, u=u, t=t, R=R, limit=limit, beyond=beyond, late=[], rows=self.rows[before], stamps=None
        )


def _beyond(side: int, limit: float) -> Below | Above:
    return Below(limit) if side < 0 else Above(limit)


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
    sd: Array,
    sd_columns: Mapping[str, Column],
    without_limits: Mapping[str, str],
    interpolated: Collection[str],
) -> Log:
    """`columns` maps "time" and names to columns (False for none); other names are looked for among the titles.

    `sd` (ny,) stands for readings that have none in `sd_columns`. `without_limits` says why an output can take none.
    """
    notes = run.notes
    scored = {("reference", name): _reference_column(run, name, column) for name, column in reference.items()}
    found = _columns(run, model, columns, constants, {name: where for (_, name), where in scored.items()})
    # A model may take the time itself as an input.
    time = columns.get("time", found["time"][0].at + 1 if "time" in found else True)
    sampled = {name: column for name, column in sample_times.items() if name in found}
    spreads = {("sd", name): run.index(column) for name, column in sd_columns.items() if name in found}
    recording = run.read(found | scored | spreads, time, dt, sampled=sampled, aside=scored | spreads)
    series, scale = {name: recording.series[name] for name in found}, recording.scale
    uses = [(spot.layout, spot.at) for where in found.values() for spot in where]
    if type(time) in (int, str) and "time" not in found:
        uses += [(layout, i) for layout, clock in recording.times.items() for i in clock]
    notes += [f"The column {file.title(i)!r} is used for {n} names." for (file, i), n in Counter(uses).items() if n > 1]
    if scale.kind == "none" and time is not False:
        notes.append(f"No time column was found, so rows are taken as dt = {dt:g} apart; [columns] can name one.")
    rows = _rows(run, scale, series, model, dt)
    y, beyond = np.full((len(rows), len(model.outputs)), np.nan), np.zeros((len(rows), len(model.outputs)), np.int8)
    late, R = list[Late](), np.tile(sd**2, (len(rows), 1)) if spreads else None
    for i, name in ((i, name) for i, name in enumerate(model.outputs) if name in series):
        if np.isnan(series[name].numbers).all():
            notes.append(f"The column {series[name].title!r} is empty, so {name} is never measured.")
        prompt = _with_usable_limits(series[name], without_limits.get(name), notes)
        own = _own_sd(prompt, recording.series["sd", name], sd[i], notes) if ("sd", name) in spreads else None
        if name in sampled:
            prompt, delayed = _set_apart(prompt, own, str(sampled[name]), rows, i, notes)
            late += delayed
        y[:, i], beyond[:, i] = rows.readings(prompt)
        if R is not None and own is not None:
            beside = replace(prompt, numbers=np.where(np.isnan(prompt.numbers), np.nan, own))
            R[:, i] = np.nan_to_num(rows.readings(beside, quietly=True)[0], nan=sd[i]) ** 2
    if not late and np.isnan(y).all():
        raise InputError(f"{run.name}: there is no reading of {' or '.join(model.outputs[:8])} in any row")
    if rows.joined and not late:
        _note_late_start(rows, scale, int(np.argmin(np.isnan(y).all(axis=1))), dt, notes)
    titles = {name: each.title for name, each in series.items()}
    limit = np.where(beyond, y, np.nan)
    y[beyond != 0] = np.nan
    u = np.empty((len(rows), len(model.inputs)))
    for i, name in enumerate(model.inputs):
        fill = inputs.linear if name in interpolated else inputs.held
        u[:, i] = constants[name] if name in constants else fill(series[name], rows, scale, notes)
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
        R=R,
        interpolated=tuple(interpolated),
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
    check_unit(run, scale, finest, dt)
    if rows.joined and not period and len(rows) > 1:
        note = f"The clocks were joined into {counted(len(rows), 'row')}. Each reading keeps its time."
        if (dense := dt / np.mean(np.diff(rows.t))) > 1.5:
            advice = setting("resample", f"{dt:g}")
            note += f" There are {dense:.3g} rows in each dt, and the horizon counts rows; {advice} gives one."
        run.notes.append(note)
    check_steps(run, scale, rows, dt, model)
    return rows


def _note_late_start(rows: Rows, scale: Scale, first: int, dt: float, notes: list[str]) -> None:
    if rows.t[first] - rows.t[0] > 10 * dt:
        notes.append(
            f"The run begins at {scale.shown(rows.t[0])}, where x0 applies, but the first reading comes at "
            f"{scale.shown(rows.t[first])}. To begin there, use {setting('start', f'{rows.t[first]:.10g}')}."
        )


def _with_usable_limits(series: Series, obstacle: str | None, notes: list[str]) -> Series:
    count = int(np.count_nonzero(series.beyond))
    if count and obstacle:
        notes.append(f"{left_out_limits(series.title, count)[:-1]}, since {obstacle}.")
        return replace(series, numbers=series.values, beyond=np.zeros_like(series.beyond))
    if count:
        notes.append(
            f"{counted(count, 'reading')} of {series.title!r} gave < or >, and will count as beyond that limit."
        )
    return series


def _own_sd(series: Series, spreads: Series, usual: float, notes: list[str]) -> Array:
    """For each cell of `series`, the cell of `spreads` at the same time, or else `usual`."""
    found, read = np.full(len(series.numbers), np.nan), ~np.isnan(series.numbers)
    _, ours, theirs = np.intersect1d(series.clock.t, spreads.clock.t, return_indices=True)
    found[ours] = spreads.numbers[theirs]
    for k in theirs[read[ours] & ((found[ours] < 1e-150) | (found[ours] > 1e150))][:1].tolist():
        raise InputError(f"{spreads.place(k)}: expected a standard deviation above 0, got {spreads.numbers[k]:g}")
    if lacking := int((read & np.isnan(found)).sum()):
        notes.append(f"{counted(lacking, 'reading')} of {series.title!r} had no {spreads.title!r}; {usual:g} was used.")
    return np.nan_to_num(found, nan=usual)


def _set_apart(
    series: Series, sd: Array | None, title: str, rows: Rows, output: int, notes: list[str]
) -> tuple[Series, list[Late]]:
    """The series without the readings that have an earlier sample time, and those."""
    assert series.taken is not None
    t, taken, numbers, beyond = series.clock.t, series.taken, series.numbers.copy(), series.beyond.copy()
    present, tolerance, known = ~np.isnan(numbers), tolerance_of(t), rows.rows_of(t)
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
            value, limit = (math.nan, number) if side else (number, math.nan)
            late.append(Late(row, when, output, value, side, limit, math.nan if sd is None else float(sd[k])))
        seen.add(reading)
    if again:
        notes.append(f"{counted(again, 'row')} repeated a result with the same time in {title!r}; each counts once.")
    return replace(series, numbers=numbers, beyond=beyond), late


def _within(series: Series, t: Array, notes: list[str]) -> tuple[Array, Array]:
    """A reference's times and values, where the run has estimates to compare them with."""
    times, values, slack = series.clock.t, series.values, tolerance_of(t)
    known = ~np.isnan(values)
    inside = known & (times >= t[0] - slack) & (times <= t[-1] + slack)
    if limits := int(np.count_nonzero(series.beyond)):
        notes.append(left_out_limits(series.title, limits))
    if not known.any():
        notes.append(f"The reference {series.title!r} has no values.")
    elif outside := int((known & ~inside).sum()):
        notes.append(f"The reference {series.title!r} has {outside:,} of its {known.sum():,} values outside the run.")
    return np.clip(times[inside], t[0], t[-1]), values[inside]
