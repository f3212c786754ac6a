"""Sparse Gaussian elimination that reveals rank, with a test for zero that does not depend on units."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mhe._base.checks import Array

Matrix: TypeAlias = Any  # a NumPy array while the problem is small, and a SciPy sparse array beyond

# An entry is zero if a relative change of this size in the data could make it so.
TOLERANCE = 1e-10
# Each entry's imaginary part is this multiple of its response to a random relative change in the data.
PROBE = 1e-20


def vanishes(value: complex, term: float) -> bool:
    """Whether a sum is mere rounding, given the size of one of its terms."""
    return abs(value.real) <= TOLERANCE * max(term, abs(value.imag) / PROBE)


def equilibrate(matrix: sparse.csr_array) -> tuple[Array, Array, Any]:
    """Row and column factors that bring the entries near ±1, and a label for each column's connected part.

    The scaled matrix is the same whatever the units of rows and columns, and a flow network's is exactly ±1.
    """
    m, n = matrix.shape
    entries = matrix.tocoo()
    row, column, logs = entries.row, entries.col + m, np.log(np.abs(entries.data))
    size = m + n
    _, part = csgraph.connected_components(sparse.csr_array((np.ones(len(row)), (row, column)), (size, size)), False)
    # A spanning tree, hung from one extra node, fixes every factor. Averaging then spreads what its entries missed.
    roots = np.unique(part, return_index=True)[1]
    edges = np.append(row, roots), np.append(column, np.full(len(roots), size))
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), (size + 1, size + 1))
    order, parent = csgraph.breadth_first_order(graph, size, directed=False)
    link = np.zeros(size + 1)
    for child, other in ((row, column), (column, row)):
        used = parent[child] == other
        link[child[used]] = logs[used]
    factors, links, parents = [0.0] * (size + 1), link.tolist(), parent.tolist()
    for node in order[1:].tolist():
        factors[node] = -links[node] - factors[parents[node]]
    factor = np.array(factors[:size])
    counts = np.maximum(np.bincount(np.append(row, column), minlength=size), 1)
    for side in (row, column) * 8:
        factor -= np.bincount(side, logs + factor[row] + factor[column], size) / counts
    return np.exp(factor[:m]), np.exp(factor[m:]), part[m:]


class Elimination:
    """Row operations on a scaled (m, n) matrix. Column n + i of a row records how much of row i went into it."""

    def __init__(self, matrix: sparse.csr_array, *, record: bool = True) -> None:
        self.shape = m, n = matrix.shape
        probes = PROBE * np.random.default_rng(0).uniform(-1, 1, matrix.nnz)
        values, indices, starts = (matrix.data * (1 + 1j * probes)).tolist(), matrix.indices.tolist(), matrix.indptr
        self.rows: list[dict[int, complex]] = []
        self.holders: list[set[int]] = [set() for _ in range(n)]  # for each column, the open rows that contain it
        self.open = set(range(m))
        for i, (start, stop) in enumerate(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)):
            self.rows.append(dict(zip(indices[start:stop], values[start:stop], strict=True)))
            for j in self.rows[i]:
                self.holders[j].add(i)
            if record:
                self.rows[i][n + i] = 1

    def sparsest_first(self, columns: Iterable[int], budget: float = math.inf) -> list[tuple[int, int]]:
        """Clear `columns` from the open rows, or stop after `budget` operations. Returns the (row, column) pivots."""
        waiting, holders = set(columns), self.holders
        queue = [(len(holders[j]), j) for j in waiting]
        heapq.heapify(queue)
        pivots = []
        while queue and budget > 0:
            count, j = heapq.heappop(queue)
            if j not in waiting or count != len(holders[j]):
                continue
            waiting.remove(j)
            if count:
                i = self._pivot(j)
                pivots.append((i, j))
                budget -= (count - 1) * len(self.rows[i])
                for k in waiting.intersection(self.rows[i]):
                    heapq.heappush(queue, (len(holders[k]), k))
        return pivots

    def in_order(self, columns: Iterable[int]) -> list[tuple[int, int]]:
        """Clear `columns` in the order given. One that gets no pivot depends on those before it."""
        return [(self._pivot(j), j) for j in columns if self.holders[j]]

    def take(self, rows: Sequence[int]) -> tuple[sparse.csr_array, sparse.csr_array]:
        """These rows as they are now, and the combinations of the original rows that gave them."""
        m, n = self.shape
        chosen = [self.rows[i] for i in rows]
        values = np.array([value.real for row in chosen for value in row.values()], float)
        indices = np.array([j for row in chosen for j in row], int)
        both = sparse.csr_array((values, indices, np.cumsum([0, *map(len, chosen)])), (len(chosen), n + m))
        return both[:, :n], both[:, n:]

    def _pivot(self, j: int) -> int:
        """Close the shortest row with a large enough entry in column j, and subtract it from the other open rows."""
        rows, holders, n = self.rows, self.holders, self.shape[1]
        least = 0.3 * max(abs(rows[i][j]) for i in holders[j])
        chosen = min((len(rows[i]), i) for i in holders[j] if abs(rows[i][j]) >= least)[1]
        source = rows[chosen]
        self.open.remove(chosen)
        for k in source:
            if k < n:
                holders[k].remove(chosen)
        for i in list(holders[j]):
            target = rows[i]
            factor = target[j] / source[j]
            for k, value in source.items():
                old = target.get(k)
                if old is None:
                    target[k] = -factor * value
                    if k < n:
                        holders[k].add(i)
                elif k == j or vanishes(new := old - factor * value, abs(old)):
                    del target[k]
                    if k < n:
                        holders[k].remove(i)
                else:
                    target[k] = new
        return chosen


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) · matrix · diag(columns)."""
    if not sparse.issparse(matrix):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    result = sparse.csr_array(matrix, copy=True)
    if rows is not None:
        result.data *= np.repeat(rows, np.diff(result.indptr))
    if columns is not None:
        result.data *= columns[result.indices]
    return result


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_norms(matrix: Matrix) -> Array:
    return np.sqrt((matrix * matrix).sum(axis=1))
