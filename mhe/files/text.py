"""The one place where bytes become text: compression, byte-order marks, code pages and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mhe._base.errors import InputError
from mhe.files import archives
from mhe.files.archives import File

MOST_SETTINGS = 2**23  # characters
MOST_ROWS = 5_000_000
LONGEST_LINE = 2**20

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Numbers are the same in every code page, so a wrong guess can only garble a title, which then matches nothing.
codecs.register_error("mhe.cp1252", _as_windows)


def check_rows(file: File, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{file}: more than the limit of {MOST_ROWS:,} rows; split the file")


def lines(path: File, encoding: str | None = None, notes: list[str] | None = None) -> Iterator[str]:
    """The lines of a text file, with their ends. A guess at the encoding is stated in `notes`."""
    start = path.first_bytes()
    opener = next((opener for magic, opener in _COMPRESSED.items() if start.startswith(magic)), nullcontext)
    number = size = 0
    try:
        with path.open() as raw, opener(raw) as stream:
            head = stream.read(2**16)
            stream.seek(0)
            errors = "mhe.cp1252" if encoding is None else "strict"
            encoding = _encoding(path, head, encoding, [] if notes is None else notes)
            errors = errors if encoding.startswith("utf-8") else "strict"
            # CR CR LF, which Python's csv module leaves on Windows, is one line end.
            text = io.TextIOWrapper(stream, encoding, errors, newline="\n" if b"\r\r\n" in head else None)
            while line := text.readline(LONGEST_LINE):
                number, size = number + 1, size + len(line)
                if len(line) == LONGEST_LINE:
                    raise InputError(f"{path}, row {number}: longer than the limit of {LONGEST_LINE:,} characters")
                if size > archives.MOST_BYTES or number > MOST_ROWS:
                    path.check_unpacked(size)
                    check_rows(path, number)
                yield line
    except UnicodeError as error:
        raise InputError(f"{path}: the text after row {number} is not {encoding}; check the encoding") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: the file is damaged or cut short after row {number} ({error})") from error


def _encoding(path: File, head: bytes, stated: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), stated)
    if marked:
        return marked
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head.rstrip(b"\0"):
        raise InputError(f"{path}: expected text, xlsx, Parquet or MATLAB 5 and later, got other binary data; use CSV")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        notes.append(f"{path.name} is not in UTF-8, so its encoding was taken to be Windows-1252.")
    return "utf-8"


def settings(path: Path, kind: str, notes: list[str] | None = None) -> str:
    """The whole text of a configuration or flowsheet."""
    source, size = [], 0
    for line in lines(File(path), notes=notes):
        source.append(line.rstrip("\r\n"))
        if (size := size + len(line)) > MOST_SETTINGS:
            raise InputError(f"{path}: a {kind} is limited to {MOST_SETTINGS:,} characters")
    # Text that was pasted from a page brings no-break spaces and code fences.
    return re.sub(r"(?m)^```.*$", "", "\n".join(source).replace("\xa0", " ")) + "\n"
