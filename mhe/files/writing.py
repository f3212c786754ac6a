"""The one CSV writer. What users named stays text in a spreadsheet, and their input files are never overwritten."""

import csv
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate, islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

from mhe._base import disk
from mhe._base.errors import InputError

# A long table is written this many rows at a time, so that its text never fills the memory.
ROWS_AT_ONCE = 1000


class CsvWriter:
    """A CSV file that grows by `write(rows)`, and ends on a whole row even if that fails. Use it in a `with` block.

    Numbers keep all their digits, and NaN and None are blank. Text that a spreadsheet would run as a formula gets an
    apostrophe in front.
    """

    def __init__(self, path: Path, titles: Sequence[str]) -> None:
        self.path = Path(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # Unbuffered, or `close` would try again to write the part of a row that did not fit.
        self._stream = self.path.open("wb", buffering=0)
        self._size = 0
        try:
            self.write([titles])
        except BaseException:
            self._stream.close()
            raise

    def write(self, rows: Iterable[Sequence[Any]]) -> None:
        remaining = iter(rows)
        while lines := _lines(islice(remaining, ROWS_AT_ONCE)):
            with disk.naming(self.path):
                self._append(lines)

    def _append(self, lines: list[bytes]) -> None:
        left = memoryview(b"".join(lines))
        ends = list(accumulate(map(len, lines), initial=self._size))
        try:
            while left:
                left = left[self._stream.write(left) :]
        except BaseException:
            with suppress(OSError):  # a pipe or a device cannot be cut
                self._size = ends[max(bisect_right(ends, self._stream.tell()) - 1, 0)]
                self._stream.truncate(self._stream.seek(self._size))
            raise
        self._size = ends[-1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with disk.naming(self.path):
            self._stream.close()


def write_csv(path: Path, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> Path:
    """Write a whole table, as `CsvWriter` does, and return its path."""
    with CsvWriter(path, titles) as writer:
        writer.write(rows)
    return writer.path


def output_folder(folder: Path, names: Iterable[str] = (), sources: Iterable[Path] = ()) -> Path:
    """Make `folder`, after checking that none of the files `names` in it is one of the command's `sources`."""
    sources = [source for source in sources if source.exists()]
    for target in (folder / name for name in names):
        if target.exists() and any(target.samefile(source) for source in sources):
            raise InputError(f"{target}: this input would be overwritten by a result; choose another folder with -o")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder for the results ({error.strerror})") from error
    return folder


def _lines(rows: Iterable[Sequence[Any]]) -> list[bytes]:
    """One entry a row, since a cell may hold a line break."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append)).writerows([_safe(cell) for cell in row] for row in rows)
    return [line.encode() for line in lines]


def _safe(cell: Any) -> Any:
    if isinstance(cell, str):
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell
    return cell if cell == cell else None
