"""The one CSV writer. What users named stays text in a spreadsheet, and their input files are never overwritten."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from mhe._base.errors import InputError


class CsvWriter:
    """A CSV file that grows by `write(rows)`, and is whole after each call. Use it in a `with` statement.

    Numbers keep all their digits, and NaN and None are blank. Text that a spreadsheet would run as a formula gets an
    apostrophe in front.
    """

    def __init__(self, path: Path, titles: Sequence[str]) -> None:
        self.path = Path(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._stream = self.path.open("w", encoding="utf-8", newline="")
        self._writer = csv.writer(self._stream)
        self.write([titles])

    def write(self, rows: Iterable[Sequence[Any]]) -> None:
        self._writer.writerows([_safe(cell) for cell in row] for row in rows)
        self._stream.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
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


def _safe(cell: Any) -> Any:
    if isinstance(cell, str):
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell
    return cell if cell == cell else None
