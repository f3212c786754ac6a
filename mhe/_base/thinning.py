"""Fewer rows of a long series, which look the same when they are drawn."""

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array


def extremes(x: Array, y: Array, sd: Array | None, most: int) -> NDArray[np.int_]:
    """At most `most` rows: of each stretch of the rising x the first, the lowest, the highest, a gap and the widest."""
    if len(x) <= most:
        return np.arange(len(x))
    starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], max(most // 5, 2))))
    stretch = np.searchsorted(starts, np.arange(len(x)), side="right") - 1
    rows = [starts]
    for values in (y, -y, np.isnan(y), *([] if sd is None else [sd])):
        top = np.flatnonzero(values == np.fmax.reduceat(values, starts)[stretch])
        rows.append(top[np.unique(stretch[top], return_index=True)[1]])
    return np.unique(np.concatenate(rows))
