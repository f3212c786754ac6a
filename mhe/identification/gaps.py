"""What missing values cost a fit, and the one case in which they are filled."""

from dataclasses import replace

import numpy as np

from mhe.identification import arx
from mhe.identification.record import Record

_LONGEST_HELD = 10
# Gaps are judged by what they leave to this order, unless one is given; so many equations an unknown are plenty.
_USUAL_ORDER, _PLENTY = 5, 10


def with_inputs_held(record: Record, order: int | None) -> tuple[Record, list[str]]:
    """Hold the inputs over their short gaps, if the fit would otherwise be starved of equations; and a note if so.

    One missing input costs `order` equations, so an input that is logged on every other row would leave none.
    """
    u, order = record.u.copy(), order or _USUAL_ORDER
    for part in record.experiments:
        for column in u[part].T:
            known = np.flatnonzero(np.isfinite(column))
            absent = np.flatnonzero(np.isnan(column))
            after = np.searchsorted(known, absent)
            absent, after = absent[after > 0], after[after > 0]
            short = np.append(known, len(column))[after] - known[after - 1] <= _LONGEST_HELD + 1
            column[absent[short]] = column[known[after[short] - 1]]
    kept, gained = (min(len(arx.usable(np.column_stack([y, v]), order)) for y in record.y.T) for v in (record.u, u))
    if kept >= min(2 / 3 * gained, _PLENTY * order * (1 + u.shape[1])):
        return record, []
    filled = dict(zip(record.inputs, (np.isfinite(u) & np.isnan(record.u)).sum(axis=0).tolist(), strict=True))
    note = (
        f"{sum(filled.values()):,} missing input values were taken as the value before them ({_worst(filled)}), "
        "since the gaps would have left too few rows to fit."
    )
    return replace(record, u=u), [note]


def named(record: Record, outputs: tuple[str, ...]) -> str:
    """The inputs and those of `outputs` that have gaps, worst first, as "F: 12, T: 3". Empty if none has."""
    absent = np.isnan(np.hstack([record.y, record.u]))
    # A row with nothing at all is a joint or a gap in time, and no one signal's fault.
    counts = absent[~absent.all(axis=1)].sum(axis=0).tolist()
    signals = dict(zip(record.outputs + record.inputs, counts, strict=True))
    counted = {name: signals[name] for name in outputs + record.inputs}
    return _worst(counted | {"whole rows": int(absent.all(axis=1).sum()) - len(record.experiments)})


def _worst(counts: dict[str, int]) -> str:
    ranked = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    more = f", and {len(ranked) - 4} more" if len(ranked) > 4 else ""
    return ", ".join(f"{name}: {counts[name]:,}" for name in ranked[:4]) + more
