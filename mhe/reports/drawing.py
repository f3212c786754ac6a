"""Panels as Bokeh plots, with all that they need inside the page. charts.js thins and scales them as they are zoomed.

Bokeh reads TeX in titles and fields in tooltips' values, so users' text is kept out of both.
"""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from bokeh import models
from bokeh.embed import components
from bokeh.resources import Resources

from mhe._base.checks import Array
from mhe.reports.charts import BLUE, Axis, Marks, Panel, Series

# A page holds about this many rows over all its series, at 4 to 16 bytes each. Longer series are thinned to fit.
MOST_ROWS = 2_000_000
MOST_STAMPS = 200_000
HEIGHT = 190
_SYMBOLS = {"line": "━", "steps": "━", "dot": "●", "x": "✕", "diamond": "◆", "square": "■"}
bokeh: Any = models  # its type stubs differ from version to version


def draw(panels: Sequence[tuple[Panel, Axis]]) -> tuple[list[str], str]:
    """The HTML that stands for each panel, and the scripts that go at the end of the page."""
    most = _longest([len(series.x) for panel, _ in panels for series in panel.series])
    plots: dict[int, tuple[Any, str]] = {}
    for axis in dict.fromkeys(axis for _, axis in panels):
        linked = {i: panel for i, (panel, own) in enumerate(panels) if own == axis}
        group = _Group(axis, list(linked.values()), most)
        plots |= {i: group.plot(panel) for i, panel in linked.items()}
    script, places = components([plots[i][0] for i in range(len(panels))])
    parts = [f'<div class="panel"><header>{plots[i][1]}</header>{place}</div>' for i, place in enumerate(places)]
    library = "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)
    # Encoded, so that nothing that scans the page takes the library's strings for markup or for links.
    source = b64encode(library.encode() + b"\n" + Path(__file__).with_name("charts.js").read_bytes()).decode()
    return parts, f'<script src="data:text/javascript;charset=utf-8;base64,{source}"></script>\n{script}'


def _longest(lengths: list[int]) -> int:
    """The most rows that one series may keep: what the short ones leave is shared among the long."""
    left = MOST_ROWS
    for done, length in enumerate(sorted(lengths)):
        if length * (len(lengths) - done) > left:
            return max(left // (len(lengths) - done), 5000)
        left -= length
    return MOST_ROWS


class _Group:
    """Plots that share an axis. Series with the same x share its one copy."""

    def __init__(self, axis: Axis, panels: Sequence[Panel], most: int) -> None:
        self.axis, self.most = axis, most
        self.stores: dict[bytes, Any] = {}
        ends = [x for panel in panels for series in panel.series for x in series.x[[0, -1]]] or [0.0]
        margin = 0.01 * (max(ends) - min(ends)) or 1.0
        self.ends = (min(ends) - margin, max(ends) + margin)
        self.range = bokeh.Range1d(*self.ends, bounds=self.ends)
        self.ticker, self.formatter = bokeh.BasicTicker(), bokeh.BasicTickFormatter(power_limit_high=8)
        self.stamps = self._stamp(axis) if axis.stamps else None

    def plot(self, panel: Panel) -> tuple[Any, str]:
        """The plot, and the HTML of its title and key."""
        plot = self._frame()
        shades = [self._shade(plot, marks) for marks in panel.marks]
        for low, high in panel.guides:
            if low == high:
                plot.add_layout(bokeh.Span(location=low, dimension="width", line_dash="dashed"))
            else:
                plot.add_layout(
                    bokeh.BoxAnnotation(bottom=low, top=high, fill_color=BLUE, fill_alpha=0.1, line_alpha=0)
                )
        drawn, keys = [], []
        for series in panel.series:
            entry, renderers = self._draw(plot, series.thinned(self.most))
            drawn.append(entry)
            keys.append(_key(series.label, _SYMBOLS[series.style], series.colour, renderers))
        state = {
            "x": self.range,
            "y": plot.y_range,
            "series": drawn,
            "guides": [level for guide in panel.guides for level in guide],
            "marks": [[marks.label, shade] for marks, shade in zip(panel.marks, shades, strict=True)],
            "stamps": self.stamps,
            "ticker": self.ticker,
        }
        refresh = bokeh.CustomJS(args={"panel": state}, code="charts.refresh(panel)")
        self.range.js_on_change("start", refresh)
        self.range.js_on_change("end", refresh)
        plot.js_on_change("inner_width", refresh)  # which is first set when the plot appears
        for entry in drawn:
            entry["renderer"].js_on_change("visible", refresh)
        self._hover(plot, panel, state)
        keys += [_key(m.label, "▒", m.colour, [shade]) for m, shade in zip(panel.marks, shades, strict=True)]
        return plot, f"<h3>{escape(panel.name + (f' ({panel.unit})' if panel.unit else ''))}</h3>{''.join(keys)}"

    def _frame(self) -> Any:
        plot = bokeh.Plot(
            x_range=self.range,
            y_range=bokeh.Range1d(0, 1),
            height=HEIGHT,
            sizing_mode="stretch_width",
            min_border_left=70,
            min_border_right=40,
            toolbar_location="right",
            outline_line_color=None,
            title=None,
        )
        label = bokeh.PlainText(self.axis.label)
        below = bokeh.LinearAxis(axis_label=label, ticker=self.ticker, formatter=self.formatter)
        below.update(axis_label_text_font_style="normal", axis_label_text_font_size="11px", axis_label_standoff=0)
        for dimension, (axis, side) in enumerate([(below, "below"), (bokeh.LinearAxis(), "left")]):
            axis.update(minor_tick_line_color=None, axis_line_color="#99a3ad", major_tick_line_color="#99a3ad")
            plot.add_layout(axis, side)
            plot.add_layout(bokeh.Grid(dimension=dimension, axis=axis, grid_line_color="#edf0f3"))
        box = bokeh.BoxZoomTool(dimensions="width")
        plot.add_tools(
            box, bokeh.PanTool(dimensions="width"), bokeh.WheelZoomTool(dimensions="width"), bokeh.ResetTool()
        )
        plot.toolbar.update(logo=None, active_drag=box, active_scroll=None)
        return plot

    def _shade(self, plot: Any, marks: Marks) -> Any:
        """The outline keeps a stretch visible that is narrower than a pixel."""
        left, right = marks.spans.T.copy()
        colours = {"fill_color": marks.colour, "fill_alpha": 0.16, "line_color": marks.colour, "line_alpha": 0.4}
        source = bokeh.ColumnDataSource({"left": left, "right": right})
        quad = bokeh.Quad(left="left", right="right", bottom=0, top=1, **colours)
        return plot.add_glyph(source, quad, level="underlay", y_range_name=_whole_height(plot))

    def _draw(self, plot: Any, series: Series) -> tuple[dict[str, Any], list[Any]]:
        x, colour = series.x, series.colour
        store = self.stores.get(x.tobytes()) or self.stores.setdefault(x.tobytes(), bokeh.ColumnDataSource({"x": x}))
        column = f"y{len(store.data)}"
        store.data[column] = _compact(series.y)
        shown, edges, renderers = bokeh.ColumnDataSource({"x": [], "y": []}), None, []
        if series.sd is not None:
            store.data[f"{column}_sd"] = _compact(series.sd)
            band = bokeh.VArea(x="x", y1="low", y2="high", fill_color=colour, fill_alpha=0.2)
            edges = bokeh.ColumnDataSource({"x": [], "low": [], "high": []})
            renderers.append(plot.add_glyph(edges, band, level="underlay"))
        if series.style == "line" and len(x) > 1:
            glyph = bokeh.Line(x="x", y="y", line_color=colour, line_width=1.3, line_join="round")
        elif series.style == "steps" and len(x) > 1:
            glyph = bokeh.Step(x="x", y="y", mode="after", line_color=colour, line_width=1.3)
        elif series.style in ("x", "diamond", "square"):
            glyph = bokeh.Scatter(x="x", y="y", marker=series.style, size=8, line_color=colour, fill_color=colour)
        else:
            glyph = bokeh.Scatter(x="x", y="y", size=3 if len(x) > 200 else 6, line_color=None, fill_color=colour)
        renderers.append(plot.add_glyph(shown, glyph))
        entry = {"store": store, "column": column, "renderer": renderers[-1], "leads": series.leads}
        return entry | {"band": edges, "held": series.style == "steps"}, renderers

    def _hover(self, plot: Any, panel: Panel, state: dict[str, Any]) -> None:
        """One tooltip for all the series, on a clear sheet that covers the plot."""
        sheet = bokeh.Quad(left=self.ends[0], right=self.ends[1], bottom=0, top=1, fill_alpha=0, line_alpha=0)
        cover = plot.add_glyph(bokeh.ColumnDataSource({"row": [0]}), sheet, y_range_name=_whole_height(plot))
        code = "return charts.describe(panel, format, special_vars.x, special_vars.y)"
        unit = f" ({panel.unit})" if panel.unit else ""
        rows = [(self.axis.label, "@row{x}"), *((s.label + unit, f"@row{{{i}}}") for i, s in enumerate(panel.series))]
        hover = bokeh.HoverTool(
            renderers=[cover],
            tooltips=rows + ([("marked", "@row{marks}")] if panel.marks else []),
            formatters={"@row": bokeh.CustomJSHover(args={"panel": state}, code=code)},
            point_policy="follow_mouse",
            visible=False,
        )
        plot.add_tools(hover)

    def _stamp(self, axis: Axis) -> Any:
        """Put the ticks on rows, so that each has a stamp. Return the stamps' store."""
        assert axis.stamps
        rows = slice(None, None, ceil(len(axis.stamps) / MOST_STAMPS))
        stamps = bokeh.ColumnDataSource({"x": np.asarray(axis.times, dtype=float)[rows], "stamp": axis.stamps[rows]})
        self.ticker = bokeh.FixedTicker()
        self.formatter = bokeh.CustomJSTickFormatter(args={"stamps": stamps}, code="return charts.stamp(stamps, tick)")
        return stamps


def _key(label: str, symbol: str, colour: str, renderers: list[Any]) -> str:
    """A switch for a series. Bokeh's own legend loses its symbols whenever the data change."""
    ids = " ".join(renderer.id for renderer in renderers)
    switch = f'<input type="checkbox" checked autocomplete="off" value="{ids}" onchange="charts.show(this)">'
    return f'<label>{switch}<span style="color: {escape(colour)}">{symbol}</span> {escape(label)}</label>'


def _whole_height(plot: Any) -> str:
    """The name of a vertical scale on which the plot runs from 0 to 1."""
    if not plot.extra_y_ranges:
        plot.extra_y_ranges = {"whole": bokeh.Range1d(0, 1)}
    return "whole"


def _compact(values: Array) -> Any:
    """In single precision, unless that would show."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        steps = np.abs(np.diff(values))
        steps = steps[steps > 0]
        exact = not (np.abs(single - values) > (0.01 * np.median(steps) if len(steps) else 1e-6 * np.abs(values))).any()
    return single if exact else values
