"""Where a table starts, what its columns are called, and which rows hold its values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from itertools import islice, pairwise, permutations
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from mhe._base.errors import InputError, unknown_name
from mhe.files.cells import Kind, kind, missing_words, readings, tidy
from mhe.files.format import Format, setting
from mhe.files.rows import WORKBOOK, Row, Source

Column: TypeAlias = str | int

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])\s*$")
_TIME = re.compile(
    r"(date|elapsed)?time(stamp)?(ms|s|secs?|seconds|min|minutes|h|hours|d|days|utc)?|elapsed|zeit|temps"
)
_NO_VALUE = ("text", "missing")
_SUMMARY = frozenset({"total", "totals", "grand total", "sum", "average", "mean", "min", "max", "count", "end"})


class Header:
    """The top of a table. It reads only the first rows, so it is a cheap way to see which columns there are.

    `titles` has one for each column ("column 3" where the file gives none). `kinds` says what each holds in those
    rows: "number", "stamp", "text" or "missing". Indices count from 0; users' positions count from 1.
    """

    def __init__(self, path: str | PathLike[str], format: Format | None = None) -> None:
        self.path, self.format = Path(path), format or Format()
        self.source = Source(self.path, self.format)
        with closing(self.source.rows()) as rows:
            head = [
                row for row in islice(rows, 200 + (self.format.header or 0)) if not str(row[1][0]).startswith("```")
            ]
        self.notes = list(self.source.notes)
        if not head:
            raise InputError(f"{self.path}: the file is empty")
        words = missing_words(self.format)
        kinds = [[kind(cell, words) for cell in cells] for _, cells in head]
        labels, start = self._split(head, kinds)
        if start == len(head):
            raise InputError(f"{self.path}: there are no rows of numbers, only titles or text")
        self._start, self._labels = head[start][0], [[_title(cell) for cell in head[i][1]] for i in labels]
        self._raw_labels = [head[i][1] for i in labels]
        self.titled = bool(labels)
        self.width = self._width(head[start:])
        self.kinds = _column_kinds(kinds[start:], self.width)
        self._labels = [(row + [""] * self.width)[: self.width] for row in self._labels]
        named = self._labels[0] if labels else [""] * self.width
        self.titles = tuple(title or f"column {i}" for i, title in enumerate(named, 1))
        self._sample = [cells + [""] * self.width for _, cells in head[start:]]
        if start > self.titled:
            titles = f"the titles are in row {head[labels[0]][0]}" if labels else "no titles were found"
            self.notes.append(f"The values start in row {self._start}, and {titles}.")

    def find(self, column: Column) -> int | None:
        """The index of a column, by position from 1 or by title. Case, spacing and a unit in brackets may differ."""
        if not isinstance(column, str):
            return column - 1 if 1 <= column <= self.width else None
        columns = [*zip(*self._labels, strict=True)]
        for wanted, spellings in (
            (column.strip(), [[title] for title in self.titles]),
            (column.strip(), [[_UNIT.sub("", title)] for title in self.titles]),
            (_key(column), [[_key(title)] for title in self.titles]),
            (_key(column), [[*map(_key, [*cells, *map("".join, permutations(cells, 2))])] for cells in columns]),
            (_key(column), [[_key(_UNIT.sub("", cell)) for cell in cells] for cells in columns]),
        ):
            found = [i for i, spelt in enumerate(spellings) if wanted and wanted in spelt]
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: {column!r} matches columns {' and '.join(str(i + 1) for i in found[:5])}; "
                    "name the one you mean by its position"
                )
            if found:
                return found[0]
        return None

    def index(self, column: Column) -> int:
        """As `find`, but a column that is not there is an error. Digits that are no title are a position."""
        found = self.find(column)
        if found is None and isinstance(column, str) and column.isdecimal():
            return self.index(int(column))
        if found is not None:
            return found
        if not isinstance(column, str):
            raise InputError(f"{self.path}: there is no column {column}; positions run from 1 to {self.width}")
        if not self.titled:
            raise InputError(
                f"{self.path}: no titles were found, so there is no column {column!r}; give a position from 1, "
                f"or the row of the titles with {setting('header', '1')}."
            )
        guessed = "".join(f" {note}" for note in self.notes if "encoding" in note or "sheet" in note)
        raise InputError(f"{unknown_name(f'{self.path}: column', column, self.titles)}{guessed}")

    def time_columns(self, taken: Collection[int] = ()) -> list[int]:
        """The column that holds the time, or a date column and a time column, or none. `taken` are ruled out."""
        free = [i for i in range(self.width) if i not in taken]
        names = {i: {_key(_UNIT.sub("", row[i])) for row in self._labels} for i in free}
        timed = [i for i in free if any(map(_TIME.fullmatch, names[i]))]
        # A capital T is more often a temperature, unless it comes first and rises throughout.
        timed = timed or [
            i for i in free if _UNIT.sub("", self.titles[i]) == "t" or (i == 0 and "t" in names[i] and self._rises())
        ]
        stamped = [i for i in free if self.kinds[i] == "stamp"]
        chosen = (timed or stamped or [i for i in free if "date" in names[i]])[:1]
        if chosen and chosen[0] in stamped:
            cells = {i: [str(row[i]).removesuffix(" 00:00:00") for row in self._sample] for i in stamped}
            clocks = [i for i in stamped if any(re.match(r"\s*\d+:", cell) for cell in cells[i])]
            dates = [i for i in stamped if not any(":" in cell for cell in cells[i])]
            if dates and clocks and chosen[0] in dates + clocks:
                return [chosen[0], clocks[0]] if chosen[0] in dates else [dates[0], chosen[0]]
        return chosen

    def unit(self, index: int) -> str:
        """The unit in a column's title, or in a row of units; "" for none."""
        cells = [row[index] for row in self._labels]
        return next((found[1][1:-1].strip() for cell in cells if (found := _UNIT.search(cell))), "")

    def place(self, index: int, row: int) -> str:
        """A cell, as messages name it."""
        title = self.titles[index]
        return f"{self.path}, row {row}, {title if title == f'column {index + 1}' else f'column {title!r}'}"

    def body(self, notes: list[str]) -> Iterator[Row]:
        """The rows of values, each with at least `width` cells. What is skipped or filled in is said in `notes`."""
        width, separator = self.width, self.source.separator
        lead = next((i for i, held in enumerate(self.kinds) if held != "missing"), 0)
        odd: dict[str, list[int]] = {}
        previous, words = self._start - 1, missing_words(self.format)
        for number, cells in self.source.rows():
            if number < self._start:
                continue
            if width == 1:
                # A lone column has nothing but an empty row to show a missing value with.
                for empty in range(previous + 1, number):
                    yield empty, [""]
                previous = number
            first = cells[lead] if lead < len(cells) else ""
            if isinstance(first, str) and not first[:1].isdigit():
                word = first.strip(" :").casefold()
                aside = word in _SUMMARY or (word.startswith("#") and word.strip("#") and word not in words)
                if (
                    (aside and self.kinds[lead] != "text")
                    or first.startswith(("# ", "```"))
                    or cells in self._raw_labels
                ):
                    odd.setdefault("Skipped {} of totals, comments or repeated titles", []).append(number)
                    continue
            if len(cells) != width:
                surplus = separator != WORKBOOK and any(str(cell).strip() for cell in cells[width:])
                if surplus or (separator == " " and len(cells) < width):
                    raise InputError(
                        f"{self.path}, row {number}: expected {width} cells, got {len(cells)}; look for a stray or "
                        f"missing separator, or state it with {setting('separator', 'CHARACTER')}"
                    )
                if len(cells) < width and separator != WORKBOOK:
                    odd.setdefault("Took the last cells as missing in {} with too few", []).append(number)
                cells += [""] * (width - len(cells))
            yield number, cells
        notes += [f"{what.format(counted(len(rows), 'row'))} (first: row {rows[0]})." for what, rows in odd.items()]

    def _rises(self) -> bool:
        found = (readings(tidy(str(cells[0]))) for cells in self._sample)
        numbers = [min(values.values()) for values in found if values]
        return all(before < after for before, after in pairwise(numbers))

    def _split(self, head: list[Row], kinds: list[list[Kind]]) -> tuple[list[int], int]:
        """The rows that label the columns, titles first, and the first row of values, as indices into `head`."""
        stated = self.format.header
        if stated == 0:
            return [], 0
        numeric = [row for row in kinds if row.count("number") + row.count("stamp")] or kinds
        usual = _column_kinds(numeric[len(numeric) // 2 :], max(map(len, kinds)))
        valued = [i for i, held in enumerate(usual) if held in ("number", "stamp")]
        seen = [[row[i] if i < len(row) else "missing" for i in valued] for row in kinds]
        words = [row.count("text") for row in seen]
        values = [row.count("number") + row.count("stamp") for row in seen]
        remarks = [str(cells[0]).startswith("# ") for _, cells in head]
        if stated:
            best = next((i for i, (number, _) in enumerate(head) if number == stated), None)
            if best is None:
                raise InputError(f"{self.path}: header is set to row {stated}, which is empty")
        elif not valued:
            # Only text and missing values: titles can be told from the rest by their place alone.
            return [0], 1
        else:
            solid = (i for i in range(len(head)) if not words[i] and 2 * values[i] > len(valued) and not remarks[i])
            above = range(next(solid, len(head)))
            best = max((i for i in above if words[i] > values[i] or remarks[i]), key=lambda i: words[i], default=None)
            if best is None:
                return [], 0
        start = best + 1
        while start < len(head) and (remarks[start] or (words[start] > values[start] and seen[start][0] in _NO_VALUE)):
            start += 1
        if stated:
            return list(range(best, start)), start
        wide = [words[i] > 1 or (len(valued) <= 2 and len(head[i][1]) > valued[-1]) for i in range(start)]
        labels = [i for i in range(start) if words[i] > values[i] and wide[i]]
        if self.source.separator == " ":
            labels = [i for i in labels if len(head[i][1]) == len(head[min(start, len(head) - 1)][1])]
        # Group names above the titles and units below them repeat, or leave gaps; a caption is set apart by a gap.
        together = [i for i in range(start) if head[start - 1][0] - head[i][0] == start - 1 - i]
        return sorted(labels, key=lambda i: (-len(set(head[i][1]) - {""}), i not in together, remarks[i])), start

    def _width(self, body: list[Row]) -> int:
        filled = [max(i for i, cell in enumerate(cells, 1) if str(cell).strip()) for _, cells in body]
        titled = max((i for row in self._labels for i, title in enumerate(row, 1) if title), default=0)
        if self.source.separator == WORKBOOK:
            return max(titled, *filled)
        usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
        if not self.titled:
            return min(usual, max(filled))
        untitled = usual <= len(self._labels[0]) and 2 * sum(last > titled for last in filled) > len(filled)
        return usual if untitled else titled


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _column_kinds(rows: Sequence[Sequence[Kind]], width: int) -> list[Kind]:
    """What most of each column's filled cells are. A tie goes to values, since titles and totals are text."""
    order: tuple[Kind, ...] = ("missing", "number", "stamp", "text")
    tallies = (Counter(row[i] for row in rows if i < len(row) and row[i] != "missing") for i in range(width))
    return [max(order, key=tally.__getitem__) for tally in tallies]


def _title(cell: str | float) -> str:
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return unicodedata.normalize("NFC", " ".join(text.removeprefix("# ").split()))


def _key(title: str) -> str:
    return re.sub(r"^#|[\s_()\[\]\u200b\ufeff]", "", unicodedata.normalize("NFKC", title)).casefold()
