"""Write a matrix formula once, and run it as one buffered CasADi call where it is small and in NumPy where it is not.

On a few states NumPy's overhead, about a microsecond an operation, is nearly the whole cost of a filter.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from mhe._base.buffered import Buffered
from mhe._base.checks import Array
from mhe._base.noise import root

# States plus outputs up to which CasADi's interpreter beats NumPy.
LARGEST_TRACED = 12
HUGE = 1e150

Formula = Callable[..., Sequence[Any]]


class Numeric:
    """What a formula may use beside arithmetic, `@`, `.T` and slices. Vectors are columns."""

    @staticmethod
    def beside(*parts: Any) -> Any:
        return np.hstack(parts)

    @staticmethod
    def size(matrix: Any) -> Any:
        """The sum of magnitudes, which is NaN if any entry is."""
        return np.abs(matrix).sum()

    @staticmethod
    def solve(lower: Any, right: Any) -> Any:
        """lower⁻¹ right, for a lower triangular matrix."""
        solution, failed = dtrtrs(lower, right, lower=True)
        return np.nan * right if failed else solution

    @staticmethod
    def cholesky(cov: Any) -> Any:
        """A lower triangular L with L Lᵀ = cov, which may be singular."""
        if not np.isfinite(cov).all():
            return np.nan * cov
        lower, failed = dpotrf(cov, lower=True)
        return Numeric.triangle(root(cov)) if failed else lower

    @staticmethod
    def triangle(wide: Any) -> Any:
        """A lower triangular L with L Lᵀ = wide wideᵀ, found without forming that product."""
        lower = np.asarray(np.linalg.qr(wide.T, mode="r")).T
        return lower * np.where(lower.diagonal() < 0, -1, 1)


class Symbolic:
    """`Numeric`, on CasADi symbols."""

    beside = staticmethod(ca.horzcat)

    @staticmethod
    def size(matrix: Any) -> Any:
        return ca.sum1(ca.vec(ca.fabs(matrix)))

    @staticmethod
    def solve(lower: Any, right: Any) -> Any:
        return ca.solve(ca.tril(lower), ca.SX(right))

    @staticmethod
    def cholesky(cov: Any) -> Any:
        lower = ca.SX(*cov.shape)
        for j in range(cov.shape[0]):
            column = cov[j:, j] - lower[j:, :] @ lower[j, :].T
            lower[j:, j] = column * ca.if_else(column[0] > 1e-15 * cov[j, j], 1 / ca.sqrt(column[0]), 0)
        return lower

    @staticmethod
    def triangle(wide: Any) -> Any:
        # Modified Gram-Schmidt, whose triangle is as accurate as Householder's.
        lower, rest = ca.SX(wide.shape[0], wide.shape[0]), wide
        for j in range(wide.shape[0]):
            square = ca.sumsqr(rest[0, :])
            unit = rest[0, :] * ca.if_else(square > 1e-30 * ca.sumsqr(wide[j, :]), 1 / ca.sqrt(square), 0)
            lower[j:, j] = column = rest @ unit.T
            rest = (rest - column @ unit)[1:, :]
        return lower


def bind(
    formula: Formula, inputs: Sequence[Array], outputs: Sequence[Array], *options: Any, small: bool
) -> Callable[[], None]:
    """A call that writes `formula(ops, *options, *inputs)` into `outputs`, which must not overlap `inputs`.

    The formula sees each contiguous array transposed, so that a row a point becomes a column a point.
    """
    matrices, results = ([np.atleast_2d(array).T for array in arrays] for arrays in (inputs, outputs))
    if small:
        buffered = Buffered(_trace(formula, options, tuple(matrix.shape for matrix in matrices)), inputs, outputs)
        # The trigger holds bare pointers, so its owner has to live as long as it does.
        return lambda: buffered.call()

    def call() -> None:
        with np.errstate(all="ignore"):
            for result, value in zip(results, formula(Numeric, *options, *matrices), strict=True):
                result[:] = value

    return call


@lru_cache(64)
def _trace(formula: Formula, options: tuple[Any, ...], shapes: tuple[tuple[int, int], ...]) -> ca.Function:
    symbols = [ca.SX.sym("matrix", *shape) for shape in shapes]
    values = [ca.densify(value) for value in formula(Symbolic, *options, *symbols)]
    return ca.Function("formula", symbols, values, {"cse": True})
