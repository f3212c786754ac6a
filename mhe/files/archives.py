"""Where a table's bytes are: in a file, or in a member of a zip archive."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from mhe._base.errors import InputError, unknown_name

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

MOST_BYTES = 2 * 2**30
MOST_MEMBERS = 1000
ZIP = (b"PK\x03\x04", b"PK\x05\x06")

_NO_TABLES = (
    ".pdf", ".png", ".jpg", ".jpeg", ".gif", ".svg", ".doc", ".docx", ".pptx", ".md", ".rst", ".html", ".htm", ".xml",
    ".json", ".toml", ".yaml", ".yml", ".ini", ".py", ".m", ".ipynb", ".db",
)  # fmt: skip


@dataclass(frozen=True)
class File:
    """The file at `path`, or its `member`. Members are read in place, so nothing is ever unpacked to the disk."""

    path: Path
    member: str = ""

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name or self.path.name

    def matches(self, pattern: str) -> bool:
        """Whether `pattern` is this file's name, with or without its ending or its folders. * stands for anything."""
        whole, pattern = f"/{self.path.as_posix()}/{self.member}".rstrip("/").casefold(), pattern.casefold()
        if "/" not in pattern:
            whole = f"/{self.name.casefold()}"
        return any(fnmatchcase(whole, f"*/{pattern.replace('[', '[[]')}{ending}") for ending in ("", ".*"))

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if not self.member:
            with self.path.open("rb") as stream:
                yield stream
            return
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as member:
                yield member
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"{self}: the archive is damaged ({error!s:.120})") from error

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """For readers that jump about: in a member, each jump back would unpack it anew."""
        with self.open() as stream:
            yield io.BytesIO(stream.read()) if self.member else stream

    def first_bytes(self) -> bytes:
        """The start of the file, after checking that it is one and is within the size limit."""
        path = self.path
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: expected a file, got {'a folder' if path.is_dir() else 'a pipe or device'}")
            if path.stat().st_size > MOST_BYTES:
                raise InputError(f"{path}: the file is larger than the limit of {MOST_BYTES / 2**30:g} GiB; split it")
            with self.open() as stream:
                return stream.read(128)
        except OSError as error:
            raise InputError(f"{self}: cannot be read ({error.strerror})") from error

    def check_unpacked(self, size: float) -> None:
        if size > MOST_BYTES:
            raise InputError(f"{self}: unpacks to more than the limit of {MOST_BYTES / 2**30:g} GiB; split it")


def listed(paths: Paths) -> tuple[Path, ...]:
    found = (Path(paths),) if isinstance(paths, str | os.PathLike) else tuple(map(Path, paths))
    if not found:
        raise InputError("expected at least one log, got none")
    return found


def members(file: File) -> list[zipfile.ZipInfo]:
    """What a zip file holds, after checking that unpacking it is safe."""
    try:
        with file.seekable() as stream, zipfile.ZipFile(stream) as archive:
            found = [member for member in archive.infolist() if not member.is_dir()]
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise InputError(f"{file}: a damaged zip archive or xlsx workbook ({error!s:.120})") from error
    # zipfile stops at the stated size, so a false one gains nothing.
    file.check_unpacked(sum(member.file_size for member in found))
    for member in found:
        if member.flag_bits & 0x61:
            raise InputError(f"{file}: the archive has a password; unpack it first")
        # The other methods are unpacked in steps of any size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{file}: only the usual compression of zip archives (deflate) is read; unpack it first")
    return found


def is_workbook(file: File) -> bool:
    names = {member.filename for member in members(file)}
    if {"mimetype", "content.xml"} <= names:
        raise InputError(f"{file}: an OpenDocument file cannot be read; save it as xlsx or CSV")
    return "[Content_Types].xml" in names


def files_at(path: Path, notes: list[str]) -> list[File]:
    """The file at `path`, or those in it if it is an archive. The path may go on inside one, as in runs.zip/F4."""
    outer = next((parent for parent in path.parents if os.path.isfile(parent)), path)
    file, inner = File(outer), path.relative_to(outer).parts
    if not file.first_bytes().startswith(ZIP) or is_workbook(file):
        return [File(path)]
    names = [member.filename for member in members(file)]
    if len(set(names)) < len(names):
        raise InputError(f"{outer}: the archive holds two files of one name; unpack it first")
    parts = {name: PurePosixPath(name.replace("\\", "/")).parts for name in sorted(names)}
    within = [name for name, steps in parts.items() if steps[: len(inner)] == inner]
    if inner and not within:
        raise unknown_name(f"{outer}: member", "/".join(inner), names[:MOST_MEMBERS])
    shown = [name for name in within if not any(step.startswith((".", "__MACOSX", "~$")) for step in parts[name])]
    tables = [name for name in shown if parts[name] == inner or not name.casefold().endswith(_NO_TABLES)]
    if len(tables) > MOST_MEMBERS:
        raise InputError(f"{path}: the archive holds more than the limit of {MOST_MEMBERS:,} files")
    if not tables:
        raise InputError(f"{path}: the archive holds no table")
    if others := sorted(set(shown) - set(tables)):
        notes.append(f"In {outer.name}, these were not read: {', '.join(others[:8])}{', ...' * (len(others) > 8)}.")
    return [File(outer, name) for name in tables]
