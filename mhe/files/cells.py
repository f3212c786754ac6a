"""What a cell holds: a number in any common spelling, a time stamp, a word for "no value", or other text."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.format import Format, setting

Cell: TypeAlias = str | float
Kind: TypeAlias = Literal["missing", "number", "stamp", "text"]

# Spreadsheets' errors, programming languages' non-numbers, and the states that plant historians export.
MISSING = frozenset(
    {
        "", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "missing",
        "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "∞", "-∞",
        "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!",
        "bad", "bad input", "bad data", "bad value", "bad quality", "no data", "no sample", "no result", "i/o timeout",
        "comm fail", "calc failed", "scan off", "shutdown", "intf shut", "pt created", "configure", "not connect",
        "over range", "under range", "out of serv", "error", "failed", "invalid", "offline",
    }
)  # fmt: skip
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_BEYOND = re.compile(r"([<>≤≥])=?\s*(?=[-+.,\d])")
_DASHES = str.maketrans("−–—’", "---'")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{group} '])\d{{3}}(\2\d{{3}})*)(\{mark}\d*)?(e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_STAMP = re.compile(
    rf"([a-z]{{3,9}},? )?(\d{{1,4}}([-/.])\d\d?\3\d{{1,4}}|\d\d?[-/. ]*{_MONTH}[-/., ]*\d\d|{_MONTH}[-. ]+\d\d?,? \d\d)"
    r"|\d+:\d\d|\d{8}t\d{4}"
)


def tidy(cell: str) -> str:
    """Lower case, with plain digits, signs and spaces."""
    if not cell.isascii():
        # Compatibility forms would turn the power in 10³ into a digit.
        cell = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = cell.translate(_DASHES)
    return cell.strip().strip("\0\x1a").casefold()


def readings(text: str) -> dict[str, float]:
    """The number that tidy `text` spells, for each decimal mark under which it spells one."""
    if text in _SWITCHES:
        return dict.fromkeys(".,", _SWITCHES[text])
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    text = text.replace("d+", "e+").replace("d-", "e-")  # Fortran's exponent
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def beyond(text: str) -> tuple[int, str]:
    """For tidy text such as "<0.01": -1 for below or +1 for above, and the limit. Otherwise 0 and the text."""
    found = _BEYOND.match(text)
    return (-1 if found[1] in "<≤" else 1, text[found.end() :]) if found else (0, text)


def kind(cell: Cell, missing: frozenset[str] = MISSING) -> Kind:
    if not isinstance(cell, str):
        return "number"
    text = tidy(cell)
    if text in missing:
        return "missing"
    return "number" if readings(beyond(text)[1]) else "stamp" if _STAMP.match(text) else "text"


def widened(numbers: NDArray[Any]) -> list[Cell]:
    """Stored numbers as cells. One in single precision becomes the decimal that was meant: 20.1, not 20.10000038."""
    wide = (numbers.astype(str) if numbers.dtype == np.float32 else numbers).astype(float)
    return [value if math.isfinite(value) else "nan" for value in wide.tolist()]


def missing_words(format: Format) -> frozenset[str]:
    return MISSING | {tidy(word) for word in format.missing or () if isinstance(word, str)}


class Numbers:
    """One column's numbers, taken a block at a time. A cell such as 1,234 waits until the decimal mark is known."""

    def __init__(self, place: Callable[[int], str], format: Format) -> None:
        self.mark = format.decimal
        self.absent: Counter[str] = Counter()
        self._place, self._words, self._stated = place, missing_words(format), format.decimal is not None
        spelt = (readings(tidy(str(word))) for word in format.missing or ())
        self._codes = [found.get(format.decimal or ".", next(iter(found.values()))) for found in spelt if found]
        self._blocks: list[Array] = []
        self._sides: dict[Cell, int] = {}  # of the cells that are limits
        self._beyond: list[NDArray[np.int8]] = []
        self._waiting: list[tuple[Array, Array]] = []  # a block, and the same block read with a decimal comma
        self._doubt: tuple[int, str] | None = None

    def add(self, cells: Sequence[Cell], rows: Sequence[int]) -> None:
        block, sides = self._plain(cells), np.zeros(len(cells), dtype=np.int8)
        if block is None:
            known: dict[Cell, tuple[float, float]] = {}
            for cell, row in zip(cells, rows, strict=True):
                if cell not in known:
                    known[cell] = self._read(cell, row)
            block, with_comma = (np.array([known[cell][i] for cell in cells]) for i in (0, 1))
            if self._sides:
                sides[:] = [self._sides.get(cell, 0) for cell in cells]
            self.absent.update(str(cells[i]).strip() for i in np.flatnonzero(np.isnan(block)).tolist())
            if not np.array_equal(block, with_comma, equal_nan=True):
                self._waiting.append((block, with_comma))
        self._blocks.append(block)
        self._beyond.append(sides)

    def beyond(self) -> NDArray[np.int8]:
        """For each cell: -1 if it said <number, +1 if >number, and otherwise 0."""
        return np.concatenate(self._beyond)

    def finish(self, marks: set[str], separator: str) -> Array:
        """The column. `marks` are the decimal marks that the rest of the file has shown."""
        mark = self.mark or (next(iter(marks)) if len(marks) == 1 else None)
        if self._doubt and mark is None:
            row, cell = self._doubt
            mark = "," if separator == ";" else "."
            if mark not in cell or marks:
                raise InputError(
                    f"{self._place(row)}: {cell!r} may have a decimal mark or a thousands mark; say which is the "
                    f"decimal mark with {setting('decimal', ',')}"
                )
        for block, with_comma in self._waiting if mark == "," else ():
            block[:] = with_comma
        values = np.concatenate(self._blocks)
        self._blocks, self._waiting = [], []
        for code in self._codes:
            coded = (values == code) & (self.beyond() == 0)
            self.absent += Counter({f"{code:g}": int(coded.sum())})
            values[coded] = np.nan
        return values

    def _plain(self, cells: Sequence[Cell]) -> Array | None:
        """The block at once, if every cell is a bare, finite number with the column's decimal mark."""
        if all(type(cell) is float for cell in cells):
            return np.array(cells)
        try:
            text = "\t".join(cells)  # type: ignore[arg-type]
            if "_" in text or ("." in text and self.mark != "."):
                return None
            block = np.array(text.replace(",", ".").split("\t") if self.mark == "," else cells, dtype=float)
        except (TypeError, ValueError):
            return None
        return block if len(block) == len(cells) and np.isfinite(block).all() else None

    def _read(self, cell: Cell, row: int) -> tuple[float, float]:
        """The cell's value with a decimal point and with a decimal comma; the same twice where there is no doubt."""
        if not isinstance(cell, str):
            return cell, cell
        if self.mark == "." and cell.replace(".", "", 1).isdecimal() and len(cell) < 300:
            return float(cell), float(cell)
        text = tidy(cell)
        if text in self._words:
            return math.nan, math.nan
        side, text = beyond(text)
        if side:
            self._sides[cell] = side
        found = readings(text)
        if not found or not all(map(math.isfinite, found.values())):
            advice = f"; if it means that there is no value, say so with {setting('missing', repr(cell[:40]))}"
            raise InputError(f"{self._place(row)}: expected a number, got {cell!r:.60}{advice}")
        if self.mark is None and len(found) == 1:
            (self.mark,) = found
        if self.mark is None:
            self._doubt = self._doubt or ((row, cell) if found["."] != found[","] else None)
            return found["."], found[","]
        if self.mark not in found:
            source = "is set to" if self._stated else "in the rows above is"
            raise InputError(f"{self._place(row)}: got {cell!r:.60}, but the decimal mark {source} {self.mark!r}")
        return found[self.mark], found[self.mark]
