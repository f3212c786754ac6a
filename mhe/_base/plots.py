"""Figures in one style. They are made without pyplot, so that they need no display and leave no global state."""

from collections.abc import Sequence
from math import ceil
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure

from mhe._base.checks import Array
from mhe._base.errors import unknown_name

MOST_POINTS = 4000


class Drawable(Protocol):
    """What is drawn of a `History`, which lies above this module because it plots itself."""

    layout: Any
    t: Array

    @property
    def ok(self) -> Any: ...

    def sd(self, name: str) -> Any: ...

    def __getitem__(self, name: str) -> Any: ...

    def __contains__(self, name: object) -> bool: ...


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure."""
        from io import BytesIO

        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(labels: Sequence[str], xlabel: str = "time", columns: int | None = None) -> tuple[Figure, list[Any]]:
    """A figure with an axis for each y label."""
    columns = columns or (1 if len(labels) <= 2 else 2 if 3 < len(labels) <= 8 else 3)
    rows = ceil(len(labels) / columns)
    figure = _Figure(figsize=(9, 0.6 + (3.0 if rows == 1 else 2.2) * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(labels))]
    for i, (axis, label) in enumerate(zip(axes, labels, strict=True)):
        axis.set_ylabel(plain(label))
        axis.set_xlabel(plain(xlabel) if i >= len(labels) - columns else "")
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """Users' text, with Matplotlib's mathematics switched off."""
    return text.replace("$", r"\$")


def thin(rows: int) -> slice:
    """Evenly spaced rows, few enough to draw."""
    return slice(None, None, max(1, ceil(rows / MOST_POINTS)))


def band(axis: Any, history: Drawable, name: str, label: str | None = None, width: float = 1.3) -> None:
    """Draw one estimate with a band of ±2 standard deviations. The first, widest bands do not set the limits."""
    rows = thin(len(history.t))
    t, values = history.t[rows], history[name][rows]
    (line,) = axis.plot(t, values, linewidth=width, label=label)
    if name in history.layout.names or history.layout.reporter:
        spread = 2 * history.sd(name)[rows]
        typical = np.minimum(spread, 2 * np.median(np.nan_to_num(spread)))
        axis.update_datalim(np.column_stack([np.tile(t, 2), np.concatenate([values - typical, values + typical])]))
        limits = axis.dataLim.frozen()
        axis.fill_between(t, values - spread, values + spread, color=line.get_color(), alpha=0.18, linewidth=0)
        axis.dataLim.set(limits)


def legend(figure: Figure) -> None:
    """One legend above all the axes, with each label once."""
    entries = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        list(entries.values()),
        list(map(plain, entries)),
        loc="outside upper center",
        ncols=min(len(entries), 5),
        frameon=False,
    )


def plot_history(history: Drawable, names: Sequence[str] | None = None) -> Figure:
    layout = history.layout
    if names is None:
        names = [*layout.states[:: ceil(layout.nx / 12)], *layout.unknowns[:12]]
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in history:
            raise unknown_name(
                "names", name, layout.names + (layout.reporter.names if layout.reporter else layout.algebraics)
            )
    figure, axes = panels(names)
    failed = ~history.ok
    for axis, name in zip(axes, names, strict=True):
        band(axis, history, name)
        axis.plot(history.t[failed], history[name][failed], "x", color="tab:red")
    return figure
