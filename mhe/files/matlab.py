"""A MATLAB file as a table: each vector is a column, and vectors go with the time vector of their length."""

import re
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Generator, Iterator
from itertools import zip_longest
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from mhe._base.errors import InputError
from mhe.files.archives import File
from mhe.files.cells import Cell, widened
from mhe.files.text import check_rows
from mhe.files.titles import is_time, timed_name

# A variable's name, with those of the structures round it, and its numbers or texts; None if it is of another class.
Variable: TypeAlias = tuple[tuple[str, ...], Any]

MOST_COLUMNS = 10_000
_DEEPEST = 8
_BLOCK_CELLS = 100_000
_COMPRESSED = 15
_ADVICE = "Tables, timetables and datetimes cannot be read; save plain vectors, or use writetable or parquetwrite."


class _Column(NamedTuple):
    path: tuple[str, ...]
    values: Any

    @property
    def is_time(self) -> bool:
        return bool(is_time(self.path[-1]) or timed_name(self.path[-1]) or re.fullmatch(r"t(\d*|out)", self.path[-1]))


class Workspace:
    """`rows()` yields the titles and then each row.

    If `timed`, the first column is a time. If `paired`, each column follows its own time column.
    """

    def __init__(self, file: File, notes: list[str]) -> None:
        columns, unread = list[_Column](), list[str]()
        for path, array in _variables(file):
            if array is None or sum(length > 1 for length in array.shape) > 2:
                unread.append(".".join(path))
            elif array.size > 1:
                columns += _split(file, path, array.squeeze(), len(columns))
        groups, left = _grouped(columns)
        if not groups:
            raise InputError(f"{file}: there is no vector or matrix of numbers. {_ADVICE}")
        if unread:
            notes.append(f"Left out {_some(unread)}. {_ADVICE}")
        if left:
            notes.append(f"Left out {_some(left)}, which fit neither a time vector nor the other vectors.")
        for group in groups:
            times = [column.path[-1] for column in group if column.is_time and not timed_name(column.path[-1])]
            if len(times) > 1:
                notes.append(f"The times {_some(times)} have one length. A name such as NAME_time ties one to NAME.")
        self.timed, self.paired = groups[0][0].is_time, len(groups) > 1
        self._columns = [column for group in groups for column in group]
        self._titles = _titles(groups)

    def rows(self) -> Generator[list[Cell], None, None]:
        yield list(self._titles)
        size = max(1, _BLOCK_CELLS // len(self._columns))
        for start in range(0, max(len(column.values) for column in self._columns), size):
            block = (_cells(column.values[start : start + size]) for column in self._columns)
            yield from map(list, zip_longest(*block, fillvalue=""))


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + ", ..." * (len(names) > 8)


def _cells(values: Any) -> list[Cell]:
    return list(values.tolist()) if values.dtype.kind in "UO" else widened(values)


def _split(file: File, path: tuple[str, ...], array: Any, before: int) -> list[_Column]:
    """A matrix has its samples along its longer side, and its columns are NAME_1, NAME_2 and so on."""
    check_rows(file, max(array.shape))
    if before + array.size // max(array.shape) > MOST_COLUMNS:
        raise InputError(f"{file}: more than the limit of {MOST_COLUMNS:,} columns")
    if array.ndim == 1:
        return [_Column(path, array)]
    vectors = array.T if array.shape[0] >= array.shape[1] else array
    return [_Column((*path[:-1], f"{path[-1]}_{i}"), vector) for i, vector in enumerate(vectors, 1)]


def _grouped(columns: list[_Column]) -> tuple[list[list[_Column]], list[str]]:
    """The columns by the time that they go with, which is the innermost of their length; and the names of the rest."""
    timed = {(column.path[:-1], len(column.values)) for column in columns if column.is_time}
    numbered = {(c.path[:-1], len(c.values), _number(c)) for c in columns if c.is_time}
    groups: dict[Any, list[_Column]] = {}
    left = []
    longest = max((len(column.values) for column in columns), default=0)
    for column in columns:
        length = len(column.values)
        homes = [(column.path[:depth], length) for depth in reversed(range(len(column.path)))]
        home = next((home for home in homes if home in timed), None)
        if home or (not timed and length == longest):
            # y2 goes with t2, where t1 and t2 are equally long.
            rivals = {key[2] for key in numbered if key[:2] == home}
            number = _number(column) if len(rivals) > 1 and _number(column) in rivals else ""
            groups.setdefault((home, number), []).append(column)
        else:
            left.append(".".join(column.path))
    ordered = [sorted(group, key=lambda column: not column.is_time) for group in groups.values()]
    left += [".".join(column.path) for group in ordered if timed and not group[0].is_time for column in group]
    return [group for group in ordered if group[0].is_time or not timed], left


def _number(column: _Column) -> str:
    return column.path[-1][len(column.path[-1].rstrip("0123456789")) :]


def _titles(groups: list[list[_Column]]) -> list[str]:
    """The shortest names that tell the columns apart. The field "values" or "data" goes by its structure's name."""
    paths = [
        tuple(step for step in column.path if step.casefold() not in ("values", "value", "data", "signals"))
        or column.path
        for group in groups
        for column in group
    ]
    uses = Counter(path[-1] for path in paths)
    return [path[-1] if uses[path[-1]] == 1 else ".".join(path) for path in paths]


def _variables(file: File) -> list[Variable]:
    try:
        with file.seekable() as stream:
            start = stream.read(128)
            return list(_from_hdf5(file, stream) if start.startswith(b"MATLAB 7.3") else _from_mat(file, stream, start))
    except InputError:
        raise
    except Exception as error:  # the readers fail in many ways on a damaged file
        raise InputError(f"{file}: a damaged MATLAB file, or one that was cut short ({error!s:.120})") from error


def _from_mat(file: File, stream: IO[bytes], start: bytes) -> Iterator[Variable]:
    from scipy.io import loadmat

    order, size = "<" if start.endswith(b"IM") else ">", 0
    # SciPy believes the sizes that a file states, so what it really unpacks to is measured first.
    while len(tag := stream.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        packed, unpacker = stream.read(length), zlib.decompressobj()
        while kind == _COMPRESSED and packed and not unpacker.eof:
            file.check_unpacked(size := size + len(unpacker.decompress(packed, 2**24)))
            packed = unpacker.unconsumed_tail
    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are named in a note
        content = loadmat(stream)
    for name, value in content.items():
        if not name.startswith("__"):
            yield from _walk((name if name != "None" else "an object",), value)


def _walk(path: tuple[str, ...], value: Any) -> Iterator[Variable]:
    # Objects, functions and sparse matrices are of other classes.
    if type(value) is not np.ndarray or len(path) > _DEEPEST:
        yield path, None
    elif value.dtype.names:
        for i, record in enumerate(value.flat, 1):
            # Simulink's "structure with time" names each signal by a label.
            label = _text(record["label"]) if "label" in value.dtype.names else None
            inner = (*path, label) if label else path if value.size == 1 else (*path[:-1], f"{path[-1]}_{i}")
            for field in value.dtype.names:
                yield from _walk((*inner, field), record[field])
    elif value.dtype.kind == "O":
        texts = [_text(cell) for cell in value.flat]
        yield path, None if None in texts else np.array(texts, dtype=object).reshape(value.shape)
    else:
        yield path, value if value.dtype.kind in "biufU" else None


def _text(value: Any) -> str | None:
    if type(value) is not np.ndarray or value.size > 1 or (value.size and value.dtype.kind != "U"):
        return None
    return str(value.item()) if value.size else ""


def _from_hdf5(file: File, stream: IO[bytes]) -> Iterator[Variable]:
    import h5py

    size, seen = 0, set()

    def read(item: Any) -> Any:
        nonlocal size
        # A dataset may name other files as the place of its values.
        if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
            return None
        if item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        file.check_unpacked(size := size + item.nbytes)
        if "MATLAB_object_decode" in item.attrs or item.dtype.kind not in "biufO":
            return None
        array = item[()].T
        if item.attrs.get("MATLAB_class") == b"char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
        return array

    def walk(path: tuple[str, ...], group: Any) -> Iterator[Variable]:
        seen.add(group.id)
        for name in (name for name in group if not name.startswith("#")):
            item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
            if isinstance(item, h5py.Group) and item.attrs.get("MATLAB_class") == b"struct" and item.id not in seen:
                yield from walk((*path, name), item)
            elif (array := read(item)) is not None and array.dtype.kind == "O":
                texts = [_text(read(group[reference])) for reference in array.flat]
                yield (*path, name), None if None in texts else np.array(texts, dtype=object).reshape(array.shape)
            else:
                yield (*path, name), array

    with h5py.File(stream, "r") as root:
        yield from walk((), root)
