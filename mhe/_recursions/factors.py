"""Factors of covariances that may be singular. Where there is no answer, the result is NaN.

These call LAPACK directly: on a few states, the checks in NumPy's and SciPy's wrappers cost more than the work.
"""

from math import isfinite

import numpy as np
from scipy.linalg.lapack import dgeqrfp, dpotrf, dtrtri

from mhe._base.checks import Array
from mhe._base.noise import root


def cholesky(cov: Array) -> Array:
    """A lower triangular L with L Lᵀ = cov."""
    lower, failed = dpotrf(cov, lower=True)
    # Some builds of LAPACK let NaN and infinity pass, but either one reaches the diagonal.
    if not failed and isfinite(sum(lower.diagonal().tolist())):
        return lower
    return triangle(root(cov).T) if np.isfinite(cov).all() else np.full_like(cov, np.nan)


def triangle(tall: Array) -> Array:
    """A lower triangular L with L Lᵀ = tallᵀ tall, found by QR without forming that product."""
    return np.tril(dgeqrfp(tall)[0][: tall.shape[1]].T)


def inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    inverted, failed = dtrtri(lower, lower=True)
    return np.full_like(lower, np.nan) if failed else inverted
