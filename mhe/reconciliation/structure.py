"""What linear balances say once it is known which variables are measured, whatever the readings and their accuracy."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mhe._base.checks import Array
from mhe.reconciliation.elimination import Elimination, Matrix, dense, equilibrate, row_norms, scaled, vanishes

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# Up to this many variables and balances, dense arrays are faster than sparse ones.
SMALL = 150
# Operations on one entry after which the search for dependent rows is handed to dense LAPACK.
BUDGET = 300_000


class Structure:
    """The balances A (m, n), recombined into three kinds of row.

    reduced = combine · A   independent, and free of unmeasured variables: the redundancy
    pivot rows              each gives one unmeasured variable, in `basic`
    null · A = 0            one row for each balance that follows from the others
    """

    def __init__(self, matrix: Matrix, measured: Mask) -> None:
        self.matrix, self.measured, self.small = matrix, measured, not sparse.issparse(matrix)
        entries = sparse.csr_array(matrix)
        self._row_scale, self.scale, self._part = equilibrate(entries)
        self._scaled = scaled(entries, self._row_scale, self.scale)
        work = Elimination(self._scaled)

        pivots = work.sparsest_first(np.flatnonzero(~measured).tolist())
        giving = [i for i, _ in pivots]
        self.basic = np.array([j for _, j in pivots], int)
        self._pivot_rows, self._pivot_combine = self._restore(*work.take(giving))
        self._freedom = _null_vectors(work, pivots, measured)
        self.observable: Mask = np.count_nonzero(self._freedom, axis=1) == 0

        rest = np.array(sorted(work.open), int)
        reduced, combine = work.take(rest.tolist())
        independent = [i for i, _ in work.sparsest_first(np.flatnonzero(measured).tolist(), BUDGET + 10 * entries.nnz)]
        last = np.array(sorted(work.open), int)
        more, null = _finish(*work.take(last.tolist()))
        kept = np.flatnonzero(np.isin(rest, [*independent, *last[more]]))
        self.reduced, self.combine = self._restore(reduced[kept], combine[kept])
        self.null = scaled(null, columns=self._row_scale)
        self.rows: Indices = np.sort(np.array([*giving, *rest[kept]], int))
        self.redundant: Mask = abs(self.reduced).sum(axis=0) > 0

    def _restore(self, rows: Matrix, combine: Matrix) -> tuple[Matrix, Matrix]:
        """Back in the caller's units."""
        if self.small:
            rows, combine = dense(rows), dense(combine)
        return scaled(rows, columns=1 / self.scale), scaled(combine, columns=self._row_scale)

    @cached_property
    def _triangle(self) -> Matrix:
        triangle = self._pivot_rows[:, self.basic]
        return triangle if self.small else splu(triangle.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if self.small:
            return linalg.solve_triangular(self._triangle, right, trans=int(transposed), check_finite=False)
        return self._triangle.solve(right, "T" if transposed else "N")

    def complete(self, step: Array, residual: Array) -> Array:
        """Add to a step of the measured variables one of the unmeasured, so that residual + A step = 0."""
        if self.basic.size:
            step[self.basic] = -self._solve(self._pivot_combine @ residual + self._pivot_rows @ step)
        return step

    def dependence(self, variables: Indices) -> Array:
        """(n, k): each of k observable variables as a combination of the measured ones."""
        weights = np.zeros((len(self.measured), len(variables)))
        weights[variables, np.arange(len(variables))] = 1
        if not self.measured[variables].all() and self.basic.size:
            weights -= self._pivot_rows.T @ self._solve(weights[self.basic], transposed=True)
            weights[~self.measured] = 0
        return weights

    def meters_for(self, variable: int) -> Indices:
        """The variables any one of which, if measured, would make this one observable."""
        if self.observable[variable]:
            return np.zeros(0, int)
        hidden = np.flatnonzero(~self.observable)
        directions = self._freedom[hidden] / row_norms(self._freedom[hidden])[:, None]
        own = directions[np.searchsorted(hidden, variable)]
        return hidden[row_norms(directions - np.outer(directions @ own, own)) < 1e-8]

    def sizes(self, sd: Array) -> Array:
        """A unit for each variable: its meter's standard deviation, or the like of the meters connected with it."""
        parts, logs = self._part[self.measured], np.log(sd[self.measured] / self.scale[self.measured])
        count = self._part.max() + 1
        typical = np.bincount(parts, logs, count) / np.maximum(np.bincount(parts, minlength=count), 1)
        return np.where(self.measured, sd, self.scale * np.exp(typical[self._part]))

    def conflict(self, residual: Array, size: Array) -> Indices:
        """Balances that cannot all hold, given their residuals at one point and the size of their terms; or none."""
        if self.null.shape[0] and residual.any():
            clashes = np.flatnonzero(np.abs(self.null @ residual) > 1e-8 * (abs(self.null) @ size))
            if clashes.size:
                return np.flatnonzero(dense(self.null[clashes[:1]]))
        return np.zeros(0, int)

    @cached_property
    def leading_rows(self) -> Indices:
        """The balances that do not follow from those before them."""
        if not self.null.shape[0]:
            return self.rows
        # Working back through the dependencies finds the last balance of each.
        work = Elimination(scaled(self.null, columns=1 / self._row_scale), record=False)
        everything = np.arange(len(self._row_scale))
        return np.setdiff1d(everything, [j for _, j in work.in_order(everything[::-1].tolist())])

    def graded(self, sd: Array) -> tuple[Matrix, Matrix]:
        """(reduced, combine) recombined so that each row has a loose meter of its own, absent from the later rows.

        Rows that share one very loose meter are parallel to within rounding once they are weighted. These are not.
        """
        work = Elimination(sparse.csr_array(scaled(self.reduced, columns=self.scale)))
        pivots = work.in_order(np.argsort(-np.nan_to_num(sd) / self.scale, kind="stable").tolist())
        reduced, combine = work.take([i for i, _ in pivots])
        return scaled(dense(reduced) if self.small else reduced, columns=1 / self.scale), combine @ self.combine


def analyse(matrix: Matrix, measured: Mask) -> Structure:
    """A `Structure`. The last few small ones are kept, since a log or a Monte Carlo study asks for the same again."""
    if sparse.issparse(matrix):
        return Structure(matrix, measured)
    return _remembered(matrix.tobytes(), matrix.shape, measured.tobytes())


@lru_cache(maxsize=64)
def _remembered(matrix: bytes, shape: tuple[int, int], measured: bytes) -> Structure:
    return Structure(np.frombuffer(matrix).reshape(shape), np.frombuffer(measured, bool))


def stored(matrix: Matrix) -> Matrix:
    """A copy in the form that suits its size."""
    if max(matrix.shape) <= SMALL:
        return np.array(dense(matrix), float)
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _null_vectors(work: Elimination, pivots: list[tuple[int, int]], measured: Mask) -> Array:
    """(n, 3): random changes that no balance or meter would notice. An observable variable's row is exactly zero."""
    vectors = np.zeros((len(measured), 3))
    free = np.setdiff1d(np.flatnonzero(~measured), [j for _, j in pivots]).tolist()
    for k in range(3 if free else 0):
        values: dict[int, complex] = dict(
            zip(free, np.random.default_rng(k).normal(size=len(free)).tolist(), strict=True)
        )
        for i, j in reversed(pivots):
            terms = [entry * values[column] for column, entry in work.rows[i].items() if column in values]
            if terms and not vanishes(total := sum(terms), max(map(abs, terms))):
                values[j] = -total / work.rows[i][j]
        vectors[list(values), k] = [value.real for value in values.values()]
    return vectors


def _finish(rows: sparse.csr_array, combine: sparse.csr_array) -> tuple[Indices, sparse.csr_array]:
    """The independent ones among rows that elimination left, and the combinations that vanish."""
    norms = row_norms(rows)
    filled = np.flatnonzero(norms)
    if not filled.size:
        return filled, combine
    rest, sources = scaled(rows[filled], 1 / norms[filled]), scaled(combine[filled], 1 / norms[filled])
    factor, order, rank, _ = linalg.lapack.dpstrf(dense(rest @ rest.T), tol=1e-11, overwrite_a=True)
    kept, dropped = order[:rank] - 1, order[rank:] - 1
    shares = linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:], check_finite=False)
    null = dense(sources[dropped]) - shares.T @ sources[kept]
    null[np.abs(null) < 1e-9 * np.abs(null).max(axis=1, keepdims=True)] = 0
    return filled[kept], sparse.vstack([combine[np.flatnonzero(norms == 0)], sparse.csr_array(null)], format="csr")
