"""Load sweep.c and its Kalman algebra for a model's sizes."""

import ctypes
import sys
from functools import cache
from typing import Any

from mhe._base import kalman, trust
from mhe._base.checks import Array
from mhe._engine import libraries, structures

# Up to this many states and outputs, code that is compiled for the sizes is clearly faster.
LARGEST_UNROLLED = 16
# From this many more active limits than variables, held.c is tried. It gives up after so many passes, and leaves out a
# limit to which the others leave less than this share of its variance, since rounding would spoil its force.
FEWEST_HELD, HELD_PASSES, LEAST_HELD_SHARE = 2, 12, 1e-6
# Limits are handled this many side by side: one vector register, or, for a large model, enough to be worth a pass.
FEWEST_LANES, MOST_LANES = 8, 32
# From so many variables on, banded.c skips the square patches of A, of this side, whose effect on each state is below
# this share of the largest. Where it would keep more than the last share of them, BLAS propagates a covariance faster.
SMALLEST_BANDED, PATCH, UNFELT, DENSEST_BAND = 96, 8, 1e-13, 0.8


def library(n: int, ny: int, equalities: int = 0) -> ctypes.CDLL | None:
    """None without a compiler."""
    return libraries.load("sweep.c", **macros(n, ny, equalities))


def macros(n: int, ny: int, equalities: int = 0) -> dict[str, Any]:
    unrolled = max(n, ny + equalities) <= LARGEST_UNROLLED
    sizes = {"STATES": n, "OUTPUTS": ny + equalities, "EQUALITIES": equalities}
    constants = libraries.thresholds(kalman, trust, sys.modules[__name__])
    constants |= {name: size * unrolled for name, size in sizes.items()}
    return constants | {"HUGE_NUMBER": kalman.HUGE, **trust.Doubt.__members__}


def structure(n: int, ny: int, slack: Array, equalities: int = 0) -> Any:
    nm = ny + equalities
    work = structures.aligned(n * n + 3 * n * nm + nm * nm + 4 * n + 2)
    turned = structures.aligned(max(n, nm) ** 2)
    gemm = _gemm() if max(n, nm) > LARGEST_UNROLLED else None
    return structures.build("Algebra", n=n, ny=ny, nm=nm, gemm=gemm, slack=slack, work=work, turned=turned)


def patches(n: int) -> int:
    return -(-n // PATCH) * (n >= SMALLEST_BANDED)


def lanes(n: int) -> int:
    return FEWEST_LANES if n <= 64 else MOST_LANES


@cache
def _gemm() -> int:
    """The address of dgemm in the BLAS that SciPy ships, from its Cython interface."""
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__["dgemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule)))
