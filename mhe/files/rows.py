"""A file as numbered rows of cells, whether it is separated text, a workbook, Parquet or MATLAB."""

import csv
import datetime
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any, TypeAlias

from mhe._base.errors import InputError, unknown_name
from mhe.files import matlab, parquet, text
from mhe.files.archives import ZIP, File, is_workbook
from mhe.files.cells import Cell, kind
from mhe.files.format import Format

Row: TypeAlias = tuple[int, list[Cell]]

# In place of a separator, for files whose cells are numbers already.
TYPED = "typed"

# In spaced text these stay whole: quoted text, a date with its time, and a title with its unit.
_TOKEN = re.compile(
    r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ +\d+:\d\S*(?: [ap]m\b)?|date +time\b|[a-z]\S*(?: [(\[][^)\]]*[)\]])?(?!\S)|\S+)',
    re.IGNORECASE,
)


class Source:
    """`rows()` yields the rows that are not empty, each with the number that an editor or a spreadsheet shows.

    If the file is `titled` by its format, the titles are row 0. If it is `timed`, the first column is a time, and if
    `paired`, each column follows its own time.
    While reading text, `unended` turns True at a row without a line end; `cut` is one that broke off within quotes.
    """

    def __init__(self, path: File, format: Format) -> None:
        self.path, self._format = path, format
        self.notes: list[str] = []
        self.titled = self.timed = self.paired = self.unended = False
        self.cut: int | None = None
        self.separator = TYPED
        self._rows: Callable[[], Iterator[Row]] = self._text
        start = path.first_bytes()
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path}: an xls workbook, or one with a password, cannot be read; save it as xlsx or CSV")
        if start.startswith(ZIP):
            if not is_workbook(path):
                raise InputError(f"{path}: an archive within an archive, or in place of one table, is not read")
            self._rows = self._workbook
            return
        if format.sheet is not None:
            self.notes.append(f"{path.name} is not a workbook, so the sheet setting was not used.")
        if start.startswith(b"PAR1") and not start[4:5].decode("latin-1").isprintable():
            self.titled, self._rows = True, lambda: enumerate(parquet.rows(path))
            return
        if start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI"):
            workspace = matlab.Workspace(path, self.notes)
            self.titled, self.timed, self.paired = True, workspace.timed, workspace.paired
            self._rows = lambda: enumerate(workspace.rows())
            return
        head = list(islice(filter(str.strip, text.lines(path, format.encoding, self.notes)), 200))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE) if head else None
        self._skip = bool(declared)
        stated = format.separator or (declared[1] if declared else None)
        sample = [line for line in head if not line.startswith(("# ", "```"))]
        sample = [line for line in sample if re.match(r'[\s",;|]*[-+]?\.?\d', line)] or sample
        sample = sample[len(sample) // 3 :][-40:]
        self.separator = {"tab": "\t", "space": " "}.get(stated, stated) if stated else _separator(sample)
        if not stated and self.separator == "," and _lone_column(head, format):
            self.separator = ";"
        self._width = _usual(len(_tokens(line)) for line in sample)

    def rows(self) -> Generator[Row, None, None]:
        for number, cells in self._rows():
            if number > text.MOST_ROWS:
                text.check_rows(self.path, number)
            if cells and (cells[0] == 0 or any(str(cell).strip(" \t\r\0\x1a\xa0") for cell in cells)):
                yield number, cells

    def _text(self) -> Generator[Row, None, None]:
        lines = self._lines()
        number = 0
        if self._skip:
            number = next(number for number, line in enumerate(lines, 1) if line.strip())
        if self.separator == " ":
            yield from ((row, self._spaced(line)) for row, line in enumerate(lines, number + 1))
            return
        skipped, reader = number, csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                yield number + 1, cells  # type: ignore[misc]
                number = skipped + reader.line_num
        except csv.Error as error:
            if self.unended and number and skipped + reader.line_num == number + 1 and "end of data" in str(error):
                self.cut = number + 1
                return
            raise InputError(
                f"{self.path}, row {number + 1}: a quotation mark is misplaced or open ({error})"
            ) from error

    def _lines(self) -> Iterator[str]:
        for line in text.lines(self.path, self._format.encoding):
            self.unended = line[-1] not in "\n\r\x1a"
            yield line

    def _spaced(self, line: str) -> list[Any]:
        cells = line.split()
        if len(cells) == self._width and ":" not in line and '"' not in line and line[0] != "#":
            return cells
        comment = line.startswith("# ")
        line = line[2:] if comment else line
        wide = re.split(r"\s{2,}|\t", line.strip())
        cells = _tokens(line)
        cells = wide if len(cells) != self._width == len(wide) else cells
        return [f"# {cells[0]}", *cells[1:]] if comment and cells else cells

    def _workbook(self) -> Generator[Row, None, None]:
        import openpyxl

        try:
            with self.path.seekable() as stream:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)  # about styles and other parts that hold no values
                    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
                with closing(book):
                    yield from enumerate(_cells(self._sheet(book)), 1)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook can fail anywhere in the zip, XML or spreadsheet layers
            raise InputError(f"{self.path}: not an xlsx workbook, or a damaged one ({error!s:.120})") from error

    def _sheet(self, book: Any) -> Any:
        sheets, wanted = {sheet.title: sheet for sheet in book.worksheets}, self._format.sheet
        if wanted is not None:
            named = {str(i): sheet for i, sheet in enumerate(sheets.values(), 1)}
            named |= {title.strip().casefold(): sheet for title, sheet in sheets.items()}
            if str(wanted).strip().casefold() not in named:
                raise unknown_name(f"{self.path}: sheet", wanted, sheets)
            return named[str(wanted).strip().casefold()]
        filled = {
            title: sum(kind(cell) in ("number", "stamp") for row in islice(_cells(sheet), 60) for cell in row)
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
        }
        tables = [title for title, count in filled.items() if count >= max(filled.values()) / 4]
        note = f"Read the sheet {tables[0]!r}, of {', '.join(map(repr, sheets))}; --sheet chooses another."
        if sum(map(bool, filled.values())) > 1 and note not in self.notes:
            self.notes.append(note)
        return sheets[tables[0]]


def _cells(sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some exporters state a size that is too small
    return ([_cell(value) for value in row] for row in sheet.iter_rows(values_only=True))


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)


def _tokens(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _TOKEN.findall(line)]


def _usual(counts: Iterable[int]) -> int:
    return max(Counter(counts).items(), key=lambda item: item[::-1], default=(0, 0))[0]


def _lone_column(head: list[str], format: Format) -> bool:
    """Whether lines such as 22,5 are one column with decimal commas, and not two columns of whole numbers."""
    others = [line for line in head if not re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line)]
    return (bool(others) or format.decimal == ",") and not any("," in line for line in others)


def _separator(sample: list[str]) -> str:
    """The separator that splits most lines, and leaves the fewest values stuck inside text."""
    scores = {}
    for separator in "\t;|, ":
        split = [
            _tokens(line) if separator == " " else re.sub(r'"[^"]*"', '"', line).split(separator) for line in sample
        ]
        split = [cells for cells in split if len(cells) > 1]
        if 2 * len(split) >= max(len(sample), 1):
            cells = [cell for cells in split for cell in cells if cell.strip()]
            # A stamp is known by its start alone, so one that runs on into other cells must not count.
            stuck = [
                kind(cell) == "text" or bool(re.search(r"[\t;|]|,.*,", cell.strip())) for cell in cells if cell != '"'
            ]
            scores[separator] = 1 - sum(stuck) / max(len(cells), 1)
    spaced = scores.pop(" ", 0)
    best = max(scores, key=lambda separator: scores[separator], default=None)
    if best is None:
        return " " if spaced > 0.5 else ","
    # Words in a column of remarks are no reason to prefer spaces; only cells that hold several numbers are.
    several = any(re.fullmatch(r"\s*\S*\d( +[-+]?\d[^\s:]*)+\s*", cell) for line in sample for cell in line.split(best))
    return " " if several and spaced > scores[best] and not any(re.search(r"[,;] ", line) for line in sample) else best
