"""A Parquet file as rows of cells."""

from collections.abc import Generator, Iterator
from itertools import islice
from typing import Any

import numpy as np

from mhe._base.errors import InputError
from mhe.files.archives import File
from mhe.files.cells import Cell, widened
from mhe.files.text import check_rows

_BATCH_CELLS = 100_000


def rows(file: File) -> Generator[list[Cell], None, None]:
    """The titles, and then each row."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with file.seekable() as stream:
            about = pq.read_metadata(stream)
            check_rows(file, about.num_rows)
            # A constant column takes a few bytes, however long it is.
            stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            file.check_unpacked(max(stored, 8 * about.num_rows * about.num_columns))
            schema = about.schema.to_arrow_schema()
            flat = [field for field in schema if not pa.types.is_nested(field.type)]
            # As dictionaries, a long text that is repeated in every row is held once.
            texts = [field.name for field in flat if _is_text(field.type) or pa.types.is_binary(field.type)]
            ranges = _ranges(schema, about.num_rows)
            yield [*map(_title, flat), *ranges]
            table = pq.ParquetFile(stream, metadata=about, read_dictionary=texts)
            size, names = max(1, _BATCH_CELLS // max(len(flat), 1)), [field.name for field in flat]
            if len(set(names)) < len(names):
                raise InputError(f"{file}: two columns have the same name")
            for batch in table.iter_batches(size, columns=names, use_threads=False):
                counts = (map(float, islice(numbers, batch.num_rows)) for numbers in ranges.values())
                yield from map(list, zip(*map(_cells, batch.columns), *counts, strict=True))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file}: a damaged Parquet file, or one that was cut short ({error!s:.120})") from error


def _title(field: Any) -> str:
    import pyarrow as pa

    if not pa.types.is_duration(field.type):
        return str(field.name)
    return "time [s]" if field.name == "__index_level_0__" else f"{field.name} [s]"


def _ranges(schema: Any, length: int) -> dict[str, Iterator[int]]:
    """An index of evenly spaced whole numbers, which pandas stores as three numbers and not as a column."""
    indices = [index for index in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(index, dict)]
    found = {str(i["name"]): range(i["start"], i["stop"], i["step"]) for i in indices if i["name"] is not None}
    return {name: iter(numbers) for name, numbers in found.items() if len(numbers) == length}


def _is_text(kind: Any) -> bool:
    import pyarrow as pa

    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _cells(column: Any) -> list[Cell]:
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        used = column.indices.drop_null().unique()
        words = dict(zip(used.to_pylist(), _cells(column.dictionary.take(used)), strict=True))
        return [words.get(i, "") for i in column.indices.to_pylist()]
    if types.is_timestamp(kind):
        # The values are in UTC whatever the zone, and Arrow may have no table of zones.
        ending = "Z" if kind.tz else ""
        spelt = column.cast(pa.timestamp(kind.unit)).cast(pa.string()).to_pylist()
        return [(text.rstrip("0").rstrip(".") if "." in text else text) + ending if text else "" for text in spelt]
    if types.is_date(kind) or types.is_time(kind):
        return [text or "" for text in column.cast(pa.string()).to_pylist()]
    if types.is_duration(kind):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        return ["" if count is None else count / per_second for count in column.cast(pa.int64()).to_pylist()]
    values = column.to_pylist()
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_boolean(kind):
        return widened(np.array(values, dtype=np.float32 if types.is_float32(kind) else float))
    return [v.decode(errors="replace") if isinstance(v, bytes) else "" if v is None else str(v) for v in values]
