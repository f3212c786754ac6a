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
from mhe.files.archives import Paths
from mhe.files.format import Format
from mhe.files.header import counted
from mhe.files.joining import Rows, on_one_clock
from mhe.files.run import Found, Run
from mhe.files.series import Series
from mhe.files.tables import refuse_limits, split_limits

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


def read_experiments(
    paths: Sequence[Path],
    outputs: Sequence[str],
    inputs: Sequence[str],
    time: str | None,
    dt: float | None,
    format: Format,
    join: bool = False,
) -> list[Experiment]:
    """An experiment for each path. With `join`, or if none of them holds all the columns, they are one run."""
    if len(paths) > 1 and (join or not any(_holds(Run(path, format), [*outputs, *inputs]) for path in paths)):
        return [read_experiment(paths, outputs, inputs, time, dt, format)]
    first = read_experiment(paths[0], outputs, inputs, time, dt, format)
    others = [read_experiment(path, outputs, inputs, time, first.dt, format) for path in paths[1:]]
    for other in (each for each in others if (each.outputs, each.inputs) != (first.outputs, first.inputs)):
        raise InputError(f"{other.path}: the chosen columns have other titles than in {first.path}")
    return [first, *others]


def read_experiment(
    paths: Paths, outputs: Sequence[str], inputs: Sequence[str], time: str | None, dt: float | None, format: Format
) -> Experiment:
    """Each entry of `outputs` and `inputs` is a title, a position, a range such as 2-4, or several with commas.

    Several `paths` are one run. Values on several clocks are put on rows `dt` apart, by default as the slowest output.
    """
    run = Run(paths, format)
    read, moved = _columns(run, outputs), _columns(run, inputs)
    chosen, notes, ny = read + moved, run.notes, len(read)
    for found in (found for found in chosen if chosen.count(found) > 1):
        raise InputError(f"--inputs, --outputs: the column {found[0].title!r} is named more than once")
    dt = None if dt is None else checks.scalar("--dt", dt, above=0)
    clock = time is None or (time != "none" and _time(run, time))
    recording = run.read(dict(enumerate(chosen)), clock, dt or 0.0)
    series, scale = list(recording.series.values()), recording.scale
    for found, each in zip(chosen, series, strict=True):
        if np.isnan(each.values).all():
            raise InputError(f"{found[0].layout.header.path}: the column {each.title!r} has no values")
    clocks, period = [each.clock for each in series], format.resample
    slowest = max(clocks[:ny], key=lambda clock: clock.step)
    if not period and not on_one_clock(clocks):
        period = dt or _period(run.name, slowest.t)
    rows = Rows(run.name, scale, [slowest, *clocks[:ny]], clocks[ny:], notes, period)
    if scale.kind == "none":
        if time is None:
            notes.append(f"No time column was found, so rows are taken as {dt or 1:g} apart; see --time and --dt.")
        dt, periods, regular = dt or 1.0, np.ones(len(rows) - 1, dtype=int), False
    else:
        dt, periods, regular = _periods(run.name, rows, dt or period, notes)
    logged = np.append(0, np.cumsum(np.minimum(periods, _LONGEST_GAP)))
    numbers, beyond = map(np.column_stack, zip(*map(rows.readings, series[:ny]), strict=True))
    split_limits(numbers, beyond, [each.title for each in series[:ny]], notes)
    values = np.full((logged[-1] + 1, len(chosen)), np.nan)
    values[logged] = np.column_stack([numbers, *(_input(each, rows) for each in series[ny:])])
    for each in (each for each, column in zip(series, values.T, strict=True) if np.isnan(column).all()):
        raise InputError(f"{run.name}: the column {each.title!r} has no values in the rows that are used")
    places = [_place(run, found) for found in chosen]
    # "time" and "*" mean something else in a configuration.
    names = [
        f"column_{found[0].at + 1}" if place == found[0].at + 1 or place in ("time", "*") else str(place)
        for found, place in zip(chosen, places, strict=True)
    ]
    columns: dict[str, Any] = (
        {"time": clock} if regular and clock is not True else {} if regular or run.several else {"time": False}
    )
    if regular and not run.several:
        (layout,) = run.layouts
        stamps = [layout.title(i) if layout.header.has_own_title(i) else i + 1 for i in recording.times[layout]]
        columns["time"] = stamps if len(stamps) > 1 else stamps[0]
    columns |= dict(zip(names, places, strict=True))
    units = {
        name: unit
        for name, unit in zip([*names, "time"], [*(each.unit for each in series), scale.unit], strict=True)
        if unit
    }
    y, u, outputs, inputs = values[:, :ny], values[:, ny:], tuple(names[:ny]), tuple(names[ny:])
    return Experiment(run.paths[0], y, u, rows.t, logged, dt, outputs, inputs, columns, notes, run.paths, units)


def _holds(run: Run, entries: Sequence[str]) -> bool:
    try:
        _columns(run, entries)
    except InputError:  # reading the files together says which column is missing, if one still is
        return False
    return True


def _input(series: Series, rows: Rows) -> Array:
    """On other rows than its own, an input is held between its values, but not through an outage of its logger."""
    refuse_limits(series)
    clock = series.clock
    if not rows.joined:
        return series.numbers[rows.kept]
    steps, step = np.diff(clock.t), clock.step
    # One that is logged on change may rest for any time.
    scanned = len(steps) > 1 and np.mean(np.abs(steps / step - 1) < 0.25) > 0.8
    ends = clock.t[np.append(steps > 10 * step, True)] + step if scanned else np.empty(0)
    if not scanned and len(steps) > 1:
        ends = np.array([clock.until + steps.max()])
    t = np.concatenate([clock.t, ends])
    order = np.argsort(t)
    return rows.held(t[order], np.append(series.numbers, np.full(len(ends), np.nan))[order])


def _place(run: Run, found: Found) -> str | int:
    """How a configuration names the column."""
    layout, i = found[0]
    own = i >= layout.header.width or layout.header.has_own_title(i)
    if not run.several or (own and run.find(found[0].title) == found) or (not own and len(found) > 1):
        return found[0].title if own else i + 1
    return f"{layout.header.path.name}:{found[0].title if own else i + 1}"


def _time(run: Run, time: str) -> Any:
    if run.several:
        return time
    found = [spot.at + 1 for (spot,) in _columns(run, [time])]
    return found[0] if len(found) == 1 else found


def _columns(run: Run, entries: Sequence[str]) -> list[Found]:
    titles = {title for layout in run.layouts for title in layout.header.titles}
    titles |= {tag for layout in run.layouts if layout.surely_tagged for tag in layout.tags}
    found: list[Found] = []
    for entry in entries:
        # A title may itself hold a comma or a dash.
        for part in [entry] if entry.strip() in titles else map(str.strip, entry.split(",")):
            span = None if part in titles else re.fullmatch(r"(.+:)?(\d+)-(\d+)", part)
            if span:
                first, last = int(span[2]), int(span[3])
                if first > last:
                    raise InputError(f"{part}: expected a range of columns that runs upwards")
                run.index(f"{span[1]}{last}" if span[1] else last)
                found += [run.index(f"{span[1]}{i}" if span[1] else i) for i in range(first, last + 1)]
            else:
                # Digits are a position, unless they are exactly a title.
                found.append(run.index(int(part) if part.isdecimal() and part not in titles else part))
    return found


def _whole(steps: Array, period: float) -> Any:
    return np.maximum(np.round(steps / period), 1)


def _irregular(steps: Array, period: float) -> Any:
    return np.flatnonzero(np.abs(steps / period - _whole(steps, period)) > 0.25)


def _steps(path: str, t: Array) -> tuple[Array, float]:
    """The steps in time, and the usual one."""
    steps = np.diff(t)
    if not len(steps):
        raise InputError(f"{path}: too little data; there is one row")
    return steps, float(np.quantile(steps, 0.5, method="lower"))


def _period(path: str, t: Array) -> float:
    steps, usual = _steps(path, t)
    mean = float(steps[_whole(steps, usual) == 1].mean())
    # A clock that jitters about 1 s is meant to tick at 1 s, unless that leaves a long gap off the grid.
    return min((float(f"{mean:.3g}"), float(f"{mean:.9g}")), key=lambda period: len(_irregular(steps, period)))


def _periods(path: str, rows: Rows, dt: float | None, notes: list[str]) -> tuple[float, Any, bool]:
    """The period, how many of them each step in time is, and whether a discrete model can follow the log's clock."""
    steps, usual = _steps(path, rows.t)
    if dt is None:
        dt = _period(path, rows.t)
    elif abs(usual / dt - 1) > 0.25:
        raise InputError(f"--dt: the rows of {path} are {usual:.4g} apart, not {dt:g}; --time none ignores their times")
    off, periods = _irregular(steps, dt), _whole(steps, dt)
    if off.size:
        message = (
            f"{path}: the time moves on by {steps[off[0]]:.4g} before row {rows.numbers[off[0] + 1]}, which is no "
            f"whole number of periods of {dt:g} ({counted(off.size, 'step')} in all)."
        )
        if off.size > _MOST_IRREGULAR * len(steps):
            raise InputError(f"{message} Use --resample {dt:g}, or take its rows as evenly spaced with --time none.")
        notes.append(f"{message} They were rounded, and the configuration takes all rows as evenly spaced.")
    if gaps := int((periods > 1).sum()):
        notes.append(f"{counted(gaps, 'gap')} in time; no equation of the fit reaches across one.")
    return dt, np.minimum(periods, _LONGEST_GAP).astype(int), not off.size
