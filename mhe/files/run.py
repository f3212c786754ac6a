"""The files of one run: which of them holds a variable, and its values from all of them on one time scale."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe.files import titles
from mhe.files.archives import File, Paths, files_at, listed
from mhe.files.clocks import Scale
from mhe.files.format import Format
from mhe.files.header import Column, Header, NoValuesError
from mhe.files.layout import Layout, Time, TimeColumns
from mhe.files.series import Content, Series, read_series
from mhe.files.timeline import Clock


class Spot(NamedTuple):
    """A column or a tag in one file."""

    layout: Layout
    at: int

    @property
    def title(self) -> str:
        return self.layout.title(self.at)


# A variable is in several files if they follow one another in time.
Found: TypeAlias = tuple[Spot, ...]


@dataclass(frozen=True, eq=False)
class Recording:
    """`series` by the keys that were asked for, on `scale`. `times` are the time columns of each file that was read.

    `content` is the first file's, with its clock and further times on the scale.
    """

    series: dict[Any, Series]
    scale: Scale
    times: dict[Layout, TimeColumns]
    content: Content


class Run:
    """`files` maps patterns of file names to the settings, and perhaps the "time" column, of those files alone."""

    def __init__(
        self, source: Paths | Header, format: Format, files: Mapping[str, Mapping[str, Any]] | None = None
    ) -> None:
        self.format, self.notes = source.format if isinstance(source, Header) else format, list[str]()
        self._times: dict[Layout, Time] = {}
        self.paths: tuple[Path, ...]
        if isinstance(source, Header):
            self.paths, self.layouts = (source.path.path,), [Layout(source)]
        else:
            self.paths, self.layouts = listed(source), []
            self._open(list(dict.fromkeys(f for path in self.paths for f in files_at(path, self.notes))), files or {})
        self.name = ", ".join(str(path) for path in self.paths)
        self.several = len(self.layouts) > 1
        for key in ("tags", "values"):
            column = getattr(self.format, key)
            if column is not None and not any(layout.header.locate(column) is not None for layout in self.layouts):
                raise InputError(f"{self.name}: {key} is set to {column!r}, but there is no such column")

    def find(self, column: Column) -> Found:
        """Where a title, a tag or a position is; empty if nowhere. FILE:COLUMN looks in the files of that name."""
        found = self._search(column, self.layouts) if isinstance(column, str) or not self.several else ()
        if isinstance(column, int) and self.several and not self._alike(self.layouts):
            example = f"{self.layouts[0].header.path.name}:{column}"
            raise InputError(f"with several files, a position needs its file, as in {example!r}")
        if isinstance(column, int) and self.several:
            return self._search(column, self.layouts)
        if not found and isinstance(column, str):
            layouts, rest = self._qualified(column)
            if layouts is not self.layouts or rest.isdecimal():
                found = self._search(rest, layouts)
                if not found and rest.isdecimal():
                    return self.find(int(rest)) if layouts is self.layouts else self._search(int(rest), layouts)
        return found

    def index(self, column: Column) -> Found:
        """As `find`, but one that is nowhere is an error."""
        if found := self.find(column):
            return found
        layouts, rest = self._qualified(column) if isinstance(column, str) else (self.layouts[:1], column)
        if len(layouts) == 1:
            return (Spot(layouts[0], layouts[0].index(rest)),)
        known = [
            title for each in layouts for title in (list(each.tags)[:500] if each.surely_tagged else each.header.titles)
        ]
        raise unknown_name(f"{self.name}: column", column, dict.fromkeys(known))

    def read(
        self,
        wanted: Mapping[Any, Found],
        time: Time,
        dt: float | None,
        *,
        sampled: Mapping[Any, Column] = {},
        aside: Collection[Hashable] = (),
        times: Sequence[int] = (),
        text: Sequence[int] = (),
    ) -> Recording:
        """Read what is `wanted`, some with their sample times. What is set `aside` has no say in the time scale.

        `time` is as `read_table` takes it, and `dt` as `Scale` does. `times` and `text` are columns of a lone file.
        """
        contents, mains, absent = dict[Layout, Content](), dict[Layout, TimeColumns](), not isinstance(time, bool)
        for layout in self.layouts:
            header, own = (
                layout.header,
                [(key, s.at) for key, found in wanted.items() for s in found if s.layout is layout],
            )
            if self.several and not own:
                self.notes.append(f"Nothing was read from {header.path}.")
                absent &= not _has(layout, time)
                continue
            notes = list(header.notes)
            taken = {i: header.index(self._unqualified(sampled[key])) for key, i in own if key in sampled}
            chosen, stated = [i for _, i in own], self._times.get(layout, time)
            if self.several and layout not in self._times and not _has(layout, time):
                stated = time if isinstance(time, bool) else True
            absent &= stated is True
            dated = self.several or any(isinstance(v, str) for v in (self.format.start, self.format.end))
            mains[layout] = layout.main_time(stated, [*chosen, *taken.values(), *times, *text], dated)
            if self.several and not mains[layout]:
                raise InputError(
                    f"{header.path}: files are joined by time, and this one has no time column; name it as time under "
                    f'[files."{header.path.name}"] in a configuration'
                )
            contents[layout] = read_series(layout, chosen, mains[layout], notes, sampled=taken, times=times, text=text)
            named = (n if not self.several or header.path.name in n else f"{header.path.name}: {n}" for n in notes)
            self.notes += dict.fromkeys(named)
        if absent:
            raise InputError(f"{self.name}: no file has the time column {time!r}")
        parts = {key: [contents[spot.layout].series[spot.at] for spot in found] for key, found in wanted.items()}
        first = next(iter(contents.values()))
        clocks = {
            clock: layout.header
            for layout, content in contents.items()
            for clock in (content.clock, *(series.clock for series in content.series.values()))
        }
        leading = {series.clock for key, own in parts.items() if key not in aside for series in own} or {first.clock}
        scale = Scale(clocks, leading, self.format, dt, self.notes)
        moved = {clock: scale.moved(clock) for clock in clocks}

        def on_scale(series: Series) -> Series:
            taken = None if series.taken is None else scale.converted(series.clock, series.taken)
            return replace(series, clock=moved[series.clock], taken=taken)

        if self.several:
            spans = {
                layout: _span([moved[c] for c, header in clocks.items() if header is layout.header])
                for layout in contents
            }
            self._check_spans(spans, [found for key, found in wanted.items() if key not in aside], scale)
        series = {key: self._chained(wanted[key], list(map(on_scale, own)), scale) for key, own in parts.items()}
        further = {i: scale.converted(first.clock, column) for i, column in first.times.items()}
        return Recording(series, scale, mains, replace(first, clock=moved[first.clock], times=further))

    def _open(self, found: list[File], files: Mapping[str, Mapping[str, Any]]) -> None:
        for pattern in (pattern for pattern in files if not any(file.matches(pattern) for file in found)):
            self.notes.append(f'No file is named like [files."{pattern}"], so those settings were not used.')
        for file in found:
            own = {
                key: value for pattern, given in files.items() if file.matches(pattern) for key, value in given.items()
            }
            time = own.pop("time", None)
            try:
                self.layouts.append(Layout(Header(file, self.format.updated(Format(**own)))))
            except NoValuesError:
                # An archive may bring a description, or an empty file for a day without data.
                if not file.member or (file == found[-1] and not self.layouts):
                    raise
                self.notes.append(f"{file} has no rows of numbers, and was not read.")
                continue
            if time is not None:
                self._times[self.layouts[-1]] = time

    def _qualified(self, column: str) -> tuple[list[Layout], str]:
        pattern, colon, rest = column.partition(":")
        layouts = [layout for layout in self.layouts if colon and layout.header.path.matches(pattern.strip())]
        return (layouts, rest.strip()) if layouts else (self.layouts, column)

    def _unqualified(self, column: Column) -> Column:
        return self._qualified(column)[1] if isinstance(column, str) else column

    def _search(self, column: Column, layouts: list[Layout]) -> Found:
        found = [Spot(layout, i) for layout in layouts if (i := layout.find(column)) is not None]
        if len(found) > 1 and isinstance(column, str):
            # The temperature T resembles the time t of another file.
            found = [s for s in found if titles.bare(s.title) == column or not s.layout.is_time(s.at)] or found
        return tuple(found)

    @staticmethod
    def _alike(layouts: list[Layout]) -> bool:
        return len({layout.header.titles for layout in layouts}) == 1

    def _check_spans(self, spans: dict[Layout, tuple[float, float]], leading: list[Found], scale: Scale) -> None:
        """Files with different variables must be about the same stretch of time, or they are not of one run."""
        spans = {layout: span for layout, span in spans.items() if span[0] <= span[1]}
        shown = [
            f"{layout.header.path.name} from {scale.shown(first)} to {scale.shown(last)}"
            for layout, (first, last) in spans.items()
        ]
        self.notes.append(f"Joined by time: {'; '.join(shown[:8])}{'; ...' * (len(shown) > 8)}.")
        covered = []
        for found in leading:
            if own := [spans[spot.layout] for spot in found if spot.layout in spans]:
                covered.append(
                    (min(span[0] for span in own), max(span[1] for span in own), found[0].layout.header.path)
                )
        if not covered:
            return
        first, last, longest = max(covered, key=lambda each: each[1] - each[0])
        for start, end, path in covered:
            gap = max(start - last, first - end)
            apart = (
                f"{path} runs from {scale.shown(start)} to {scale.shown(end)}, and {longest} from "
                f"{scale.shown(first)} to {scale.shown(last)}"
            )
            if gap > last - first:
                raise InputError(f"{apart}, so they are not of one run; check the files, their zones and their units")
            if gap > 0 and (note := f"{apart}, so they do not overlap.") not in self.notes:
                self.notes.append(note)

    def _chained(self, found: Found, parts: list[Series], scale: Scale) -> Series:
        """One series from the files that hold a variable. Where they overlap, they must agree."""
        filled = [(spot, part) for spot, part in zip(found, parts, strict=True) if not np.isnan(part.numbers).all()]
        if len(parts) == 1 or not filled:
            return parts[0]
        filled.sort(key=lambda pair: _known(pair[1])[0][0])
        for i, (spot, part) in enumerate(filled):
            for other_spot, other in filled[:i]:
                self._check_agreement(other_spot, other, spot, part, scale)
        parts = [part for _, part in filled]
        t, numbers = np.concatenate([part.clock.t for part in parts]), np.concatenate([part.numbers for part in parts])
        # Of the cells at one time, the last that holds a value.
        order = np.lexsort((~np.isnan(numbers), t))
        keep = order[np.append(np.diff(t[order]) > 0, True)]
        starts = np.cumsum([0, *(len(part.numbers) for part in parts)])
        clock = Clock(
            t[keep], np.arange(1, len(keep) + 1), parts[0].clock.kind, until=max(p.clock.until for p in parts)
        )
        taken = (
            None if parts[0].taken is None else np.concatenate([p.taken for p in parts if p.taken is not None])[keep]
        )
        beyond, unit = np.concatenate([part.beyond for part in parts])[keep], max(part.unit for part in parts)
        return Series(parts[0].title, unit, clock, numbers[keep], beyond, partial(_place, parts, starts, keep), taken)

    def _check_agreement(self, spot: Spot, early: Series, other: Spot, late: Series, scale: Scale) -> None:
        one, two = spot.layout.header.path, other.layout.header.path
        name = next(
            (n for n in (one.name, "/".join(str(one).replace("\\", "/").split("/")[-2:])) if not two.matches(n)),
            one.name,
        )
        advice = f"if one of them is meant, name its column as {f'{name}:{early.title}'!r}"
        if early.unit and late.unit and titles.key(early.unit) != titles.key(late.unit):
            raise InputError(f"{late.title!r} is in {early.unit} in {one}, and in {late.unit} in {two}; {advice}")
        (t, values), (later, others) = _known(early), _known(late)
        ours, theirs = t >= later[0], later <= t[-1]
        ours &= t <= later[-1]
        shared, i, j = np.intersect1d(t, later, return_indices=True)
        differ = values[i] != others[j]
        if theirs.sum() == 1 == ours.sum() == len(shared) and len(later) > 1 and differ.any():
            self.notes.append(
                f"{one.name} and {two.name} differ on {late.title!r} where they meet; the later was used."
            )
        # One file may fill a gap in the other, but readings that take turns are those of two instruments.
        elif differ.any() or min(ours.sum(), theirs.sum()) > len(shared):
            when = shared[differ][0] if differ.any() else later[0]
            raise InputError(
                f"{late.title!r} is both in {one} and in {two}, with different values from {scale.shown(when)} on; "
                f"{advice}. Separate runs cannot be joined"
            )


def _has(layout: Layout, time: Time) -> bool:
    columns = [] if isinstance(time, bool) else [time] if isinstance(time, str | int) else time
    return bool(columns) and all(layout.header.locate(column) is not None for column in columns)


def _span(clocks: list[Clock]) -> tuple[float, float]:
    ends = [float(x) for clock in clocks if len(clock.t) for x in clock.t[[0, -1]]]
    return min(ends, default=np.inf), max(ends, default=-np.inf)


def _known(series: Series) -> tuple[Array, Array]:
    known = ~np.isnan(series.numbers)
    return series.clock.t[known], series.numbers[known]


def _place(parts: list[Series], starts: Array, keep: Array, k: int) -> str:
    i = int(np.searchsorted(starts, keep[k], side="right")) - 1
    return parts[i].place(int(keep[k] - starts[i]))
