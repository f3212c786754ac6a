"""A logged file as an experiment: the chosen columns, with a row for every sample period."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.format import Format
from mhe.files.header import Header, counted
from mhe.files.logs import Paths, listed
from mhe.files.tables import Table, read_table

# A longer gap is as good as a new experiment, and filling it all would only cost memory.
_LONGEST_GAP = 200
# The share of the steps in time that may be off the sample period by more than a quarter of it.
_MOST_IRREGULAR = 0.05


@dataclass(frozen=True, eq=False)
class Experiment:
    """`y` and `u` have a row a period, NaN where the log has none. `logged` are the log's rows in them, at times `t`.

    `columns` says where the log keeps "time" and each name, as a configuration does. `paths` are all the files of
    the run, and `path` is the first. `units` has the names, and "time", whose unit is known.
    """

    path: Path
    y: Array
    u: Array
    t: Array
    logged: Any
    dt: float
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    columns: dict[str, Any]
    notes: list[str]
    paths: tuple[Path, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    @property
    def held(self) -> Array:
        """`u` with each gap filled by the value before it, or at the start by the first value."""
        known = np.isfinite(self.u)
        source = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], known.argmax(axis=0)))
        return np.take_along_axis(self.u, source, axis=0)


def read_experiment(
    paths: Paths, outputs: Sequence[str], inputs: Sequence[str], time: str | None, dt: float | None, format: Format
) -> Experiment:
    """Each entry of `outputs` and `inputs` is a title, a position, a range such as 2-4, or several with commas."""
    (path,) = listed(paths)
    header = Header(path, format)
    read, moved = _indices(header, outputs), _indices(header, inputs)
    chosen = read + moved
    for i in (i for i in chosen if chosen.count(i) > 1):
        raise InputError(f"--inputs, --outputs: the column {header.titles[i]!r} is named more than once")
    clock = header.time_columns(chosen) if time is None else [] if time == "none" else _indices(header, [time])
    table = read_table(header, [i + 1 for i in chosen], time=[i + 1 for i in clock] or False)
    notes = list(table.notes)
    dt = None if dt is None else checks.scalar("--dt", dt, above=0)
    if table.t is None:
        if time is None:
            notes.append(f"No time column was found, so rows are taken as {dt or 1:g} apart; see --time and --dt.")
        dt, periods, regular = dt or 1.0, np.ones(len(table) - 1, dtype=int), False
    else:
        dt, periods, regular = _periods(path, table, table.t, dt, notes)
    logged = np.append(0, np.cumsum(np.minimum(periods, _LONGEST_GAP)))
    values = np.full((logged[-1] + 1, len(chosen)), np.nan)
    values[logged] = table.values
    for i in (i for i, column in zip(chosen, table.values.T, strict=True) if np.isnan(column).all()):
        raise InputError(f"{path}: the column {header.titles[i]!r} has no values")
    places = {i: header.titles[i] if _has_own_title(header, i) else i + 1 for i in chosen + clock}
    # "time" and "*" mean something else in a configuration.
    names = [f"column_{i + 1}" if places[i] in (i + 1, "time", "*") else header.titles[i] for i in chosen]
    stamps = [places[i] for i in clock]
    columns = {"time": (stamps if len(stamps) > 1 else stamps[0]) if regular else False}
    columns |= {name: places[i] for name, i in zip(names, chosen, strict=True)}
    t, ny = np.arange(len(table), dtype=float) * dt if table.t is None else table.t, len(read)
    y, u = values[:, :ny], values[:, ny:]
    units = {name: header.unit(i) for name, i in zip(names, chosen, strict=True) if header.unit(i)}
    return Experiment(path, y, u, t, logged, dt, tuple(names[:ny]), tuple(names[ny:]), columns, notes, (path,), units)


def _has_own_title(header: Header, i: int) -> bool:
    title = header.titles[i]
    return title != f"column {i + 1}" and header.titles.count(title) == 1


def _indices(header: Header, entries: Sequence[str]) -> list[int]:
    found: list[int] = []
    for entry in entries:
        # A title may itself hold a comma or a dash.
        for part in [entry] if entry.strip() in header.titles else map(str.strip, entry.split(",")):
            span = None if part in header.titles else re.fullmatch(r"(\d+)-(\d+)", part)
            if span:
                first, last = (header.index(int(end)) for end in span.groups())
                if first > last:
                    raise InputError(f"{part}: expected a range of columns that runs upwards")
                found += range(first, last + 1)
            else:
                # Digits are a position, unless they are exactly a title.
                found.append(header.index(int(part) if part.isdecimal() and part not in header.titles else part))
    return found


def _periods(path: Path, table: Table, t: Array, dt: float | None, notes: list[str]) -> tuple[float, Any, bool]:
    """The period, how many of them each step in time is, and whether a discrete model can follow the log's clock."""
    steps = np.diff(t)
    if not len(steps):
        raise InputError(f"{path}: too little data; there is one row")

    def whole(period: float) -> Any:
        return np.maximum(np.round(steps / period), 1)

    def irregular(period: float) -> Any:
        return np.flatnonzero(np.abs(steps / period - whole(period)) > 0.25)

    usual = float(np.quantile(steps, 0.5, method="lower"))
    if dt is None:
        single = whole(usual) == 1
        mean = float(steps[single].mean())
        # A clock that jitters about 1 s is meant to tick at 1 s, unless that leaves a long gap off the grid.
        dt = min((float(f"{mean:.3g}"), float(f"{mean:.9g}")), key=lambda period: len(irregular(period)))
    elif abs(usual / dt - 1) > 0.25:
        raise InputError(f"--dt: the rows of {path} are {usual:.4g} apart, not {dt:g}; --time none ignores their times")
    off, periods = irregular(dt), whole(dt)
    if off.size:
        message = (
            f"{path}: the time moves on by {steps[off[0]]:.4g} before row {table.rows[off[0] + 1]}, which is no whole "
            f"number of periods of {dt:g} ({counted(off.size, 'step')} in all)."
        )
        if off.size > _MOST_IRREGULAR * len(steps):
            raise InputError(f"{message} Resample the log, or take its rows as evenly spaced with --time none.")
        notes.append(f"{message} They were rounded, and the configuration takes all rows as evenly spaced.")
    if gaps := int((periods > 1).sum()):
        notes.append(f"{counted(gaps, 'gap')} in time; no equation of the fit reaches across one.")
    return dt, np.minimum(periods, _LONGEST_GAP).astype(int), not off.size
