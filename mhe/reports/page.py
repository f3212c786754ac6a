"""The one way to write a report: a single HTML file that needs no network."""

import base64
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from numbers import Real
from pathlib import Path
from typing import Any

from mhe._base import disk
from mhe.reports.charts import Axis, Panel
from mhe.reports.verdict import Verdict

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2733; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.7rem } h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dbe2 }
.scroll { overflow-x: auto } table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e3e7ec; text-align: left } .number { text-align: right }
figure { margin: 1rem 0 } img { max-width: 100% } figcaption { color: #55616e; font-size: .9rem }
.alert { background: #fff4e0; border-left: 4px solid #d98a00; padding: .5rem .9rem }
.verdict { border-left: 6px solid; padding: .7rem 1rem } .verdict h2 { margin: 0; border: 0 }
.verdict p { margin: .4rem 0 0 } .verdict ul { margin: .5rem 0; padding-left: 1.2rem } .verdict li { margin: .4rem 0 }
.yes { background: #eaf6ec; border-color: #2a8c4a } .with-care { background: #fff4e0; border-color: #d98a00 }
.no { background: #fdecec; border-color: #d62728 } .grave { font-weight: 600 }
.advice { font-weight: 400; color: #3d4a58 } .advice::before { content: "→ " }
.panel header { display: flex; flex-wrap: wrap; gap: 0 1rem; align-items: baseline; margin: .5rem 2.5rem 0 0 }
.panel h3 { font-size: .95rem; margin: 0 auto 0 0 } .panel label { font-size: .8rem; cursor: pointer }
.panel input { position: absolute; opacity: 0 } .panel label:has(:not(:checked)[type]) { opacity: .35 }
.panel label:has(:focus-visible) { outline: 1px solid }
"""
# The browser itself then refuses to fetch anything.
_POLICY = "default-src 'none'; script-src data: 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data:"
_HINT = (
    "<figcaption>Drag across a chart to zoom them all; the round arrows beside it go back. "
    "Click a key to hide its series."
    "<noscript> The charts need JavaScript, which is switched off.</noscript></figcaption>"
)


class Report:
    """Add parts in order, then `write`. Every string is escaped, so users' names stay text.

    `verdict` heads the page, whenever it is set.
    """

    def __init__(self, title: str, verdict: Verdict | None = None) -> None:
        self.title, self.verdict = title, verdict
        self.images: list[bytes] = []
        self._parts: list[str | tuple[Panel, Axis]] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, *, alert: bool = False) -> None:
        """A paragraph; with `alert`, one that stands out."""
        self._parts.append(f'<p class="alert">{escape(text)}</p>' if alert else f"<p>{escape(text)}</p>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Numbers are shown to four digits, and NaN and None as a dash."""
        rows = list(rows)
        numeric = [any(_is_number(row[i]) for row in rows) for i in range(len(header))]

        def line(tag: str, cells: Sequence[Any]) -> str:
            kinds = (' class="number"' if right else "" for right in numeric)
            return (
                "<tr>"
                + "".join(f"<{tag}{k}>{escape(_cell(c))}</{tag}>" for k, c in zip(kinds, cells, strict=True))
                + "</tr>"
            )

        self._parts.append(
            f'<div class="scroll"><table>{line("th", header)}{"".join(line("td", row) for row in rows)}</table></div>'
        )

    def records(self, label: str, records: Mapping[str, Mapping[str, Any]]) -> None:
        """A table with a row for each entry of `records`, and a column for each key that any of them has."""
        keys = list(dict.fromkeys(key for record in records.values() for key in record))
        self.table([label, *keys], ([name, *map(record.get, keys)] for name, record in records.items()))

    def figure(self, figure: Any, caption: str = "") -> None:
        """A Matplotlib figure, embedded as an image."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        self.images.append(buffer.getvalue())
        source = "data:image/png;base64," + base64.b64encode(self.images[-1]).decode()
        self._parts.append(
            f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    def chart(self, panels: Sequence[Panel], caption: str = "", axis: Axis | None = None) -> None:
        """Panels that can be explored, one below the other. By default the axis is a plain time."""
        hint = "" if any(isinstance(part, tuple) for part in self._parts) else _HINT
        if drawn := [(panel, axis or Axis()) for panel in panels if panel.series]:
            self._parts += [f"<figure>{hint}", *drawn, f"<figcaption>{escape(caption)}</figcaption></figure>"]

    def write(self, folder: Path) -> Path:
        """Write report.html into `folder`, and return its path."""
        title, path = escape(self.title), Path(folder) / "report.html"
        head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
        body = "\n".join([f"<h1>{title}</h1>", self.verdict.html() if self.verdict else "", *self._drawn()])
        path.parent.mkdir(parents=True, exist_ok=True)
        head += f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        head += f"<style>{_STYLE}</style>"
        page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        disk.write_text(path, page)
        return path

    def _drawn(self) -> Iterator[str]:
        places: list[str] = []
        scripts = ""
        if panels := [part for part in self._parts if isinstance(part, tuple)]:
            from mhe.reports.drawing import draw

            places, scripts = draw(panels)
        for part in self._parts:
            yield part if isinstance(part, str) else places.pop(0)
        yield scripts


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:.4g}"
    return str(value)
