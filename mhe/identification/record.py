"""Users' experiments, checked and joined into one record."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name

DETRENDS = ("mean", "experiment", "linear")
MOST_SIGNALS = 30


@dataclass(frozen=True)
class Record:
    """The experiments end to end: `y` (rows, ny) and `u` (rows, nu), with NaN for what is missing.

    A row of NaN follows each experiment, so that whatever respects a gap also respects the joints.
    """

    y: Array
    u: Array
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    experiments: tuple[slice, ...]

    def place(self, row: int) -> tuple[int, int]:
        """The experiment of a row, and the row's number in it."""
        return next((i, row - part.start) for i, part in enumerate(self.experiments) if row < part.stop)


def join(y: Any, u: Any) -> Record:
    """A record from one experiment, or from lists with an entry for each."""
    if u is None:
        raise InputError("u: identification needs at least one input, got none")
    several = _is_list_of_experiments(y, u)
    if several and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise InputError(f"u: expected a list of {len(y)} experiments, as y is")
    ys, us = (y, u) if several else ([y], [u])
    outputs, inputs = _names("y", ys[0]), _names("u", us[0])
    repeated = [name for name in inputs + outputs if (inputs + outputs).count(name) > 1]
    if repeated:
        raise InputError(f"y, u: the name {repeated[0]!r} is used more than once")
    blocks, parts, start = [], [], 0
    for i, (readings, moves) in enumerate(zip(ys, us, strict=True)):
        label = f"[{i}]" if several else ""
        readings, moves = _table(f"y{label}", readings, outputs), _table(f"u{label}", moves, inputs)
        if len(moves) != len(readings):
            raise InputError(f"u{label}: expected {len(readings)} rows, as y{label} has, got {len(moves)}")
        blocks += [np.hstack([readings, moves]), np.full((1, len(outputs + inputs)), np.nan)]
        parts.append(slice(start, start + len(moves)))
        start += len(moves) + 1
    both = np.vstack(blocks)
    return Record(both[:, : len(outputs)], both[:, len(outputs) :], outputs, inputs, tuple(parts))


def require_variation(record: Record) -> None:
    """Refuse a signal that is absent or never moves."""
    for argument, kind, values, names in (
        ("u", "input", record.u, record.inputs),
        ("y", "output", record.y, record.outputs),
    ):
        for name, column in zip(names, values.T, strict=True):
            seen = column[np.isfinite(column)]
            if not seen.size:
                raise InputError(f"{argument}: the {kind} {name} has no values")
            if np.ptp(seen) <= 1e-13 * np.abs(seen).max():
                raise InputError(
                    f"{argument}: the {kind} {name} is constant at {seen[0]:g} in the rows to be fitted, so they say "
                    "nothing of its dynamics. Leave it out, or use a test in which it moves."
                )


def detrended(record: Record, detrend: str, fitted: Sequence[int] | None = None) -> Record:
    """Level each experiment ("experiment"), or also remove its straight line ("linear"). The overall means stay.

    With `fitted`, the levels and lines come from that many rows of each experiment, and are extended over the rest.
    """
    if not isinstance(detrend, str) or detrend not in DETRENDS:
        raise unknown_name("detrend", detrend, DETRENDS)
    if detrend == "mean":
        return record
    y, u = record.y.copy(), record.u.copy()
    for column in (*y.T, *u.T):
        pieces = [column[part] for part in record.experiments]
        known = [np.flatnonzero(np.isfinite(piece[: fitted and fitted[i]])) for i, piece in enumerate(pieces)]
        mean = np.concatenate([piece[rows] for piece, rows in zip(pieces, known, strict=True)]).mean()
        for piece, rows in zip(pieces, known, strict=True):
            if rows.size:
                line = np.polyfit(rows, piece[rows], int(detrend == "linear" and rows.size > 1))
                piece += mean - np.polyval(line, np.arange(len(piece)))
    return replace(record, y=y, u=u)


def bridged(values: Array) -> Array:
    """`values` (rows,) or (rows, n) with straight lines across the gaps."""
    filled = values.copy()
    for column in filled.reshape(len(filled), -1).T:
        absent = np.isnan(column)
        column[absent] = np.interp(np.flatnonzero(absent), np.flatnonzero(~absent), column[~absent])
    return filled


def _is_list_of_experiments(y: Any, u: Any) -> bool:
    """A list of rows is one experiment. A list of tables, or of vectors too long to be rows, is several."""
    if not isinstance(y, list | tuple) or not y:
        return False
    firsts: list[Any] = [given[0] for given in (y, u) if isinstance(given, list | tuple) and given]
    for first in firsts:
        cells = first.values() if isinstance(first, Mapping) else first if isinstance(first, list | tuple) else ()
        if getattr(first, "ndim", 0) > 1 or any(isinstance(cell, Sized) and getattr(cell, "ndim", 1) for cell in cells):
            return True
    lengths = [len(first) if np.ndim(first) == 1 else 0 for first in firsts]
    if min(lengths) < 10 or len(set(lengths)) > 1:
        return False
    if lengths[0] <= MOST_SIGNALS:
        raise InputError(
            f"y, u: these lists could hold rows of {lengths[0]} signals or experiments of {lengths[0]} rows; "
            "give one two-dimensional array, or a list of them"
        )
    return True


def _names(argument: str, table: Any) -> tuple[str, ...]:
    labels = _labels(table)
    if labels is None:
        shape = checks.numbers(argument, table).shape
        if len(shape) not in (1, 2):
            raise InputError(f"{argument}: expected a row a sample and a column a signal, got shape {shape}")
        if len(shape) == 2 and shape[1] > max(shape[0], MOST_SIGNALS):
            raise InputError(f"{argument}: expected a row a sample, got shape {shape}; is it transposed?")
        labels = tuple(f"{argument}_{i}" for i in range(shape[1] if len(shape) == 2 else 1))
    if not 1 <= len(labels) <= MOST_SIGNALS:
        raise InputError(f"{argument}: expected from 1 to {MOST_SIGNALS} columns, got {len(labels)}")
    return labels


def _labels(table: Any) -> tuple[str, ...] | None:
    """The names that a dict, a list of dicts, a data frame or a series carries."""
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        table = table[0]
    labels = table if isinstance(table, Mapping) else getattr(table, "columns", [getattr(table, "name", None)])
    return tuple(labels) if all(isinstance(label, str) and label for label in labels) else None


def _table(argument: str, table: Any, names: Sequence[str]) -> Array:
    labels = _labels(table)
    if labels is not None and set(labels) != set(names):
        raise InputError(f"{argument}: expected the columns {', '.join(names)}, got {', '.join(labels)}")
    return checks.series(argument, table, names, missing=True)
