"""A fixed pivot order for a sparse LU factorisation, chosen once so that each Newton step only does arithmetic."""

import heapq
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu


@dataclass(frozen=True)
class Elimination:
    """Pivot i is row `rows[i]` and column `columns[i]`. `pattern[i]` lists the entries of row i of L + U, in order."""

    rows: list[int]
    columns: list[int]
    pattern: list[list[int]]

    @classmethod
    def plan(cls, sample: sparse.csr_array) -> "Elimination":
        """Choose the pivots from a typical matrix, whose stored entries (zeros too) are the sparsity pattern."""
        size = sample.shape[0]
        if not size:
            return cls([], [], [])
        typical = sample.copy()
        typical.data = np.where(np.isfinite(typical.data), typical.data, 1.0)
        largest = abs(typical).max(axis=1).toarray().ravel()
        typical.data /= np.repeat(np.where(largest > 0, largest, 1), np.diff(typical.indptr))
        # Distinct tiny values keep entries that happen to be zero here in the pattern, and the matrix regular.
        typical.data += 1e-12 * np.random.default_rng(0).uniform(1, 2, typical.nnz)
        # Before 1.15, SciPy's matching takes only 32-bit indices.
        typical.indices, typical.indptr = typical.indices.astype(np.intc), typical.indptr.astype(np.intc)
        cost = typical.copy()
        cost.data = np.round(2 - np.log(np.abs(cost.data)))
        matched_rows, matched_columns = min_weight_full_bipartite_matching(cost)
        order = matched_rows[np.argsort(matched_columns)]
        factors = splu(typical[order].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options={"SymmetricMode": True})
        rows, columns = order[np.argsort(factors.perm_r)], np.argsort(factors.perm_c)
        return cls(rows.tolist(), columns.tolist(), _fill(typical[rows][:, columns]))

    @classmethod
    def plan_with_last(cls, sample: sparse.csr_array) -> "Elimination":
        """As `plan`, but the last row and column stay last."""
        last, rest = sample.shape[0] - 1, cls.plan(sample[:-1, :-1])
        rows, columns = [*rest.rows, last], [*rest.columns, last]
        return cls(rows, columns, _fill(sample[rows][:, columns]))

    @classmethod
    def in_order(cls, pattern: sparse.csr_array) -> "Elimination":
        """Pivot down the diagonal as it stands."""
        order = list(range(pattern.shape[0]))
        return cls(order, order, _fill(pattern))

    def operations(self, right_sides: int) -> int:
        """About how many multiplications and additions it takes to factorise and solve."""
        beyond = [len(row) - row.index(i) for i, row in enumerate(self.pattern)]
        factor = sum(beyond[j] for i, row in enumerate(self.pattern) for j in row if j < i)
        return 2 * (factor + right_sides * sum(map(len, self.pattern)))

    def solve(self, matrix: Any, right: Any) -> Any:
        """matrix⁻¹ right as straight-line SX arithmetic."""
        if not self.rows:
            return right
        matrix = matrix[self.rows, self.columns]
        solution = [right[row, :] for row in self.rows]
        upper: list[dict[int, Any]] = []
        inverse: list[Any] = []
        for i, entries in enumerate(self.pattern):
            row = {j: matrix[i, j] for j in entries}
            for j in entries[: entries.index(i)]:
                multiplier = row.pop(j) * inverse[j]
                solution[i] = solution[i] - multiplier * solution[j]
                for k, value in upper[j].items():
                    row[k] = row[k] - multiplier * value
            inverse.append(1 / ca.densify(row.pop(i)))
            upper.append(row)
        for i in reversed(range(len(upper))):
            for k, value in reversed(upper[i].items()):
                solution[i] = solution[i] - value * solution[k]
            solution[i] = solution[i] * inverse[i]
        return ca.vertcat(*(solution[i] for i in np.argsort(self.columns)))


def _fill(matrix: sparse.csr_array) -> list[list[int]]:
    """The pattern of L + U without pivoting."""
    pattern: list[list[int]] = []
    upper: list[set[int]] = []
    for i in range(matrix.shape[0]):
        row = {i, *matrix.indices[matrix.indptr[i] : matrix.indptr[i + 1]].tolist()}
        pending = sorted(j for j in row if j < i)
        while pending:
            new = upper[heapq.heappop(pending)] - row
            row |= new
            for j in new:
                if j < i:
                    heapq.heappush(pending, j)
        pattern.append(sorted(row))
        upper.append({j for j in row if j > i})
    return pattern
