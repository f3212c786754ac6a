"""A P Aᵀ + Q for large models, where this product is most of a step."""

import numpy as np

from mhe.checks import Array
from mhe.filters import algebra

BLOCK = 64


def propagate(A: Array, P: Array, Q: Array, scale: Array, out: Array) -> None:
    """out = A P Aᵀ + Q, exactly symmetric. `scale` (n,) is proportional to each state's magnitude.

    Within one interval, a state of a large plant feels only its neighbours. Each block of rows therefore skips the
    columns of A that are below rounding, and only the lower triangle of the result is computed.
    """
    n = len(A)
    if n < 3 * BLOCK:
        out[:] = algebra.propagate(A, P, Q)
        return
    spread = np.maximum(np.sqrt(np.abs(P.diagonal())), scale)
    blocks, left = [], np.empty_like(P)
    for top in range(0, n, BLOCK):
        rows = slice(top, top + BLOCK)
        felt = np.abs(A[rows]) * spread
        used = np.flatnonzero(~(felt <= 1e-13 * felt.max(axis=1, keepdims=True)).all(axis=0))
        columns = used if len(used) < 0.7 * n else slice(None)
        part = A[rows, columns]
        blocks.append((rows, columns, part))
        np.matmul(part, P[columns], out=left[rows])
    right = np.ascontiguousarray(left.T)
    for rows, columns, part in blocks:
        top, end = rows.start, rows.stop
        out[rows, :end] = part @ right[columns, :end]
        out[:top, rows] = out[rows, :top].T
        out[rows, rows] = (out[rows, rows] + out[rows, rows].T) / 2
    out += Q
