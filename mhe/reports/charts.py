"""What a report's charts show. These are plain data; `drawing` turns them into Bokeh plots."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mhe._base.checks import Array
from mhe._base.thinning import extremes

GREY, BLUE, ORANGE, GREEN, RED, AMBER = "#56616d", "#1f77b4", "#e8710a", "#2a8c4a", "#d62728", "#e6b000"
MOST_MARKS = 1000


@dataclass(frozen=True)
class Axis:
    """A horizontal axis. All the panels of a page that have equal axes zoom together.

    With `stamps`, one for each of the rising `times`, it shows the log's own stamps in place of numbers.
    """

    label: str = "time"
    times: Any = field(default=None, compare=False)
    stamps: Sequence[str] | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class Series:
    """`y` and `sd` against a rising `x`, all (rows,)."""

    style: str
    label: str
    colour: str
    x: Array
    y: Array
    sd: Array | None = None
    leads: bool = True

    def thinned(self, most: int) -> "Series":
        """With at most `most` rows, among them the spikes."""
        kept = extremes(self.x, self.y, self.sd, most)
        sd = None if self.sd is None else self.sd[kept]
        return Series(self.style, self.label, self.colour, self.x[kept], self.y[kept], sd, self.leads)


@dataclass(frozen=True, eq=False)
class Marks:
    """Shaded stretches of x: `spans` is (count, 2)."""

    label: str
    colour: str
    spans: Array


@dataclass(eq=False)
class Panel:
    """One quantity against x. Give every row, however many: the page thins them as it is zoomed, and keeps spikes.

        panel = Panel("T1", "°C").dots(t, y, "reading").line(t, mean, "estimate", sd=sd).mark(t, failed, "failed")
        report.chart([panel], "A caption.")

    Names, units and labels may be users' text. A value that is not finite is a gap.
    """

    name: str
    unit: str = ""
    series: list[Series] = field(default_factory=list)
    marks: list[Marks] = field(default_factory=list)
    guides: list[tuple[float, float]] = field(default_factory=list)

    def dots(self, x: Any, y: Any, label: str, colour: str = GREY, *, style: str = "dot", leads: bool = True) -> Self:
        """Readings. The styles x, diamond and square are for the few that must stand out."""
        x, y = np.asarray(x, dtype=float), _finite(y)
        rows = np.flatnonzero(~np.isnan(y))
        rows = rows[np.argsort(x[rows], kind="stable")]
        return self._add(Series(style, label, colour, x[rows], y[rows], leads=leads))

    def line(self, x: Any, y: Any, label: str, colour: str = BLUE, *, sd: Any = None, leads: bool = True) -> Self:
        """A curve, with a band of ±2 `sd`. One that may run away squashes the rest if it `leads` the scale."""
        spread = None if sd is None else _finite(sd)
        return self._add(Series("line", label, colour, np.asarray(x, dtype=float), _finite(y), spread, leads))

    def steps(self, x: Any, y: Any, label: str, colour: str = GREEN) -> Self:
        """Values that are held until the next row."""
        return self._add(Series("steps", label, colour, np.asarray(x, dtype=float), _finite(y)))

    def mark(self, x: Any, rows: Any, label: str, colour: str = RED) -> Self:
        """Shade where `rows` is true. One row is enough to show; past `MOST_MARKS`, the nearest stretches join."""
        edges = np.flatnonzero(np.diff(np.asarray(rows, dtype=bool), prepend=False, append=False)).reshape(-1, 2)
        if len(edges):
            first, last = np.asarray(x, dtype=float)[edges - np.array([0, 1], dtype=int)].T
            cuts = np.sort(np.argsort(last[:-1] - first[1:], kind="stable")[: MOST_MARKS - 1])
            spans = np.column_stack([first[np.r_[0, cuts + 1]], last[np.r_[cuts, -1]]])
            self.marks.append(Marks(label, colour, spans))
        return self

    def guide(self, low: float, high: float | None = None) -> Self:
        """A dashed level, or a shaded range of values in which the points should lie."""
        self.guides.append((low, low if high is None else high))
        return self

    def _add(self, series: Series) -> Self:
        if not np.isnan(series.y).all():
            self.series.append(series)
        return self


def _finite(values: Any) -> Array:
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)
