"""A table matched to a model: readings, inputs and times, with the readings that came late set apart."""

import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.format import SECONDS, Format, setting
from mhe.files.header import Column, Header, counted
from mhe.files.tables import Table, read_table
from mhe.models.model import Model

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def listed(paths: Paths) -> tuple[Path, ...]:
    found = (Path(paths),) if isinstance(paths, str | os.PathLike) else tuple(map(Path, paths))
    if len(found) != 1:
        raise InputError(f"expected one log, got {len(found)}")
    return found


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
    reference: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.t)

    def first(self, name: str) -> float:
        """The first value of an output or input."""
        if name not in self.model.outputs:
            return float(self.u[0, self.model.inputs.index(name)])
        i = self.model.outputs.index(name)
        found = [(self.t[k], self.y[k, i]) for k in np.flatnonzero(~np.isnan(self.y[:, i]))[:1]]
        found += [(late.t, late.value) for late in self.late if late.output == i]
        if not found:
            raise InputError(f"a first reading of {name} is asked for, but {self.path} has none")
        return float(min(found)[1])

    def in_hindsight(self) -> tuple[Array, Array, Array]:
        """(y, u, t) with each late reading at its sample time, in a new row if need be, for work on a whole log.

        A discrete-time model takes the nearest row. Readings from before the first row are left out.
        """
        late = [reading for reading in self.late if reading.t >= self.t[0]]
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
    paths: Paths,
    model: Model,
    dt: float,
    *,
    columns: Mapping[str, Any],
    constants: Mapping[str, float],
    sample_times: Mapping[str, Column],
    reference: Mapping[str, Column],
    units: Mapping[str, str],
    format: Format,
) -> Log:
    """`columns` maps "time" and names to columns (False for none); other names are looked for among the titles."""
    (path,) = listed(paths)
    header = Header(path, format)
    logged = [*model.outputs, *(name for name in model.inputs if name not in constants)]
    found = {name: _index(header, name, columns) for name in logged if columns.get(name) is not False}
    _refuse_shared(header, found, columns)
    sampled = {name: header.index(column) + 1 for name, column in sample_times.items() if name in found}
    # A model may take the time itself as an input.
    time = columns.get("time", found["time"] + 1 if "time" in found else True)
    positions = [i + 1 for i in found.values()] + [header.index(column) + 1 for column in reference.values()]
    table = read_table(header, positions, time=time, times=list(dict.fromkeys(sampled.values())))
    notes, values = list(table.notes), dict(zip(found, table.values.T, strict=False))
    uses = [*found.values(), *([header.index(time)] if type(time) in (int, str) and "time" not in found else [])]
    notes += [f"The column {header.titles[i]!r} is used for {n} names." for i, n in Counter(uses).items() if n > 1]
    if table.t is None and time is not False:
        notes.append(f"No time column was found, so rows are taken as dt = {dt:g} apart; [columns] can name one.")
    t: Array = dt * np.arange(len(table), dtype=float) if table.t is None else table.t
    _check_spacing(header, table, t, dt, model, notes)
    y, u = np.full((len(t), len(model.outputs)), np.nan), np.empty((len(t), len(model.inputs)))
    late: list[Late] = []
    for i, name in enumerate(model.outputs):
        y[:, i] = values.get(name, np.nan)
        if name in values and np.isnan(y[:, i]).all():
            notes.append(f"The column {header.titles[found[name]]!r} is empty, so {name} is never measured.")
        if name in sampled:
            late += _set_apart(header, table, sampled[name], y, i, notes)
    if not late and np.isnan(y).all():
        raise InputError(f"{path}: there is no reading of {' or '.join(model.outputs[:8])} in any row")
    for i, name in enumerate(model.inputs):
        u[:, i] = constants[name] if name in constants else _held(header, table, found[name], values[name], notes)
    titles = {name: header.titles[i] for name, i in found.items()}
    missing, unit = {name: table.missing[title] for name, title in titles.items()}, format.time_unit or "s"
    scored = {
        name: (t[np.isfinite(column)], column[np.isfinite(column)])
        for name, column in zip(reference, table.values.T[len(found) :], strict=True)
    }
    known = {name: header.unit(header.index(column)) for name, column in reference.items()}
    known |= {name: header.unit(i) for name, i in found.items()} | {"time": unit if table.stamps else ""} | dict(units)
    return Log(
        *(path, model, y, u, t, sorted(late), table.rows, table.stamps, unit, titles, missing, notes),
        paths=(path,),
        origin=table.stamps[0] if table.stamps else None,
        beyond=np.zeros(y.shape, dtype=np.int8),
        limit=np.full(y.shape, np.nan),
        reference=scored,
        units={name: unit for name, unit in known.items() if unit},
    )


def _index(header: Header, name: str, columns: Mapping[str, Any]) -> int:
    try:
        return header.index(columns.get(name, name))
    except InputError as error:
        if name in columns:
            raise
        raise InputError(
            f'{error} Say where {name} is under [columns], as in {name} = "its title" or {name} = 2.'
        ) from error


def _refuse_shared(header: Header, found: dict[str, int], columns: Mapping[str, Any]) -> None:
    """Loose matching must not hand one column to two names, such as the time t to the temperature T."""
    for name, i in found.items():
        if name not in columns and header.titles[i] != name:
            rivals = [other for other, j in found.items() if j == i and other != name]
            if rivals or header.titles[i].split()[0] == "t" != name or columns.get("time") in (i + 1, header.titles[i]):
                raise InputError(
                    f"{header.path}: there is no column {name!r}, and {header.titles[i]!r} seems to hold "
                    f"{rivals[0] if rivals else 'the time'}. Say where {name} is under [columns]."
                )


def _held(header: Header, table: Table, index: int, column: Array, notes: list[str]) -> Array:
    """An input with each gap filled by the value before it, or at the start by the first value."""
    gaps = np.isnan(column)
    if gaps.all():
        raise InputError(f"{header.place(index, table.rows[0])}: this input has no value in any row")
    if not gaps.any():
        return column
    first, rows = int(np.argmin(gaps)), np.arange(len(column))
    source = np.maximum.accumulate(np.where(gaps, first, rows))
    notes.append(
        f"The input {header.titles[index]!r} was held at its last value over {counted(int(gaps.sum()), 'missing row')} "
        f"(first: row {table.rows[np.argmax(gaps)]}; longest gap: {counted(int(np.abs(rows - source).max()), 'row')})."
        + (f" Its first value, in row {table.rows[first]}, also stands for the rows before." if first else "")
    )
    return column[source]


def _set_apart(header: Header, table: Table, position: int, y: Array, output: int, notes: list[str]) -> list[Late]:
    """Move the readings with an earlier sample time out of `y`."""
    assert table.t is not None
    t, taken, tolerance = table.t, table.times[position], _tolerance(table.t)
    present = ~np.isnan(y[:, output])
    title, late, seen, again = header.titles[position - 1], [], set(), 0
    if untimed := int((present & np.isnan(taken)).sum()):
        notes.append(f"{counted(untimed, 'reading')} had no sample time in {title!r}, so the row's own time was used.")
    for k in np.flatnonzero(present & ~np.isnan(taken)).tolist():
        if taken[k] > t[k] + tolerance:
            raise InputError(
                f"{header.place(position - 1, table.rows[k])}: the sample time lies after the row's own time"
            )
        reading = Late(k, float(taken[k]), output, float(y[k, output]))
        # A historian repeats the last result in every row until the next one comes.
        if reading[1:] in seen:
            y[k, output], again = np.nan, again + 1
        elif taken[k] < t[k] - tolerance:
            y[k, output] = np.nan
            late.append(reading)
        seen.add(reading[1:])
    if again:
        notes.append(f"{counted(again, 'row')} repeated a result with the same time in {title!r}; each counts once.")
    return late


def _check_spacing(header: Header, table: Table, t: Array, dt: float, model: Model, notes: list[str]) -> None:
    """Catch a time column in another unit than the model's, which would give wrong estimates and no error."""
    steps = np.diff(t)
    if not len(steps):
        return
    usual, format = float(np.median(steps)), header.format
    if table.stamps is None and format.dates != "serial" and 2e4 < t[0] < 8e4 and usual < dt / 10:
        raise InputError(
            f"{header.path}, row {table.rows[0]}: the time {t[0]:.10g} looks like a spreadsheet's serial date; "
            f"if it is, say so with {setting('dates', 'serial')}, and otherwise set dt near the spacing of {usual:.3g}"
        )
    stamped = table.stamps is not None or format.dates == "serial"
    if not stamped and re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", f"{t[0]:.15g}"):
        pattern = setting("dates", "%Y%m%d%H%M%S"[: len(f"{t[0]:.15g}") - 2])
        notes.append(f"The time {t[0]:.15g} was read as a number. If it is a date, say so with {pattern}.")
    if not 0.2 < usual / dt < 5:
        seconds = usual * SECONDS[format.time_unit or "s"]
        unit = min(SECONDS, key=lambda unit: abs(np.log(seconds / SECONDS[unit] / dt)))
        advice = f"Stamps were counted in {format.time_unit or 's'}; if the model's unit is another, use "
        notes.append(
            f"Rows are about {usual:.4g} apart, but dt is {dt:g}. "
            + (advice + setting("time_unit", unit) if stamped else "Check that the time is in the model's unit")
            + "."
        )
    if format.time_unit and not stamped:
        notes.append("time_unit applies to time stamps. This log's times are numbers, and were used as they are.")
    gaps = np.flatnonzero(steps > 10 * max(usual, dt))
    if gaps.size:
        k = gaps[np.argmax(steps[gaps])]
        notes.append(f"{counted(gaps.size, 'gap')} in time (longest: {steps[k]:.6g}, before row {table.rows[k + 1]}).")
    periods = steps / dt
    off = np.flatnonzero((np.abs(periods - np.round(periods)) > 0.25) | (periods < 0.5))
    if model.discrete and off.size:
        raise InputError(
            f"{header.path}, row {table.rows[off[0] + 1]}: the time moves on by {steps[off[0]]:.6g}, but a "
            f"discrete-time model moves in whole periods of dt = {dt:g}"
            + (f"; for stamps in another unit use {setting('time_unit', 'min')}" if stamped else "")
        )


def _tolerance(t: Array) -> float:
    return 1e-6 * float(np.median(np.diff(t))) if len(t) > 1 else 0.0
