"""Bind sweep.c to the arrays of a `Sweep`."""

import ctypes
from ctypes import Structure, c_double, c_long, c_void_p
from functools import partial
from pathlib import Path

import numpy as np

from mhe.checks import Array
from mhe.filters.algebra import JOSEPH_RATIO
from mhe.models import compiler
from mhe.models.flow_native import fields
from mhe.problem import Problem
from mhe.solvers.active_set import ActiveSet
from mhe.solvers.sweep import Sweep
from mhe.window import Window

LARGEST_UNROLLED = 8
MOST_LIMITS = 24  # as in active_set.c
# Beyond this, Python's overhead is lost in the products, and the NumPy sweep can exploit their structure.
LARGEST_NATIVE = 190

_OF_WINDOW = (
    "table blank t y u whiten weight lower upper x z kept_costate filtered bound expected dt held noise steps active"
)
_OWN = "point F A E C ahead predicted shift cov rows gains errors trial costate start size slack floor vague near"
_FUNCTIONS = {"open": "open_node", "accept": "accept_trial"} | {
    name: name
    for name in ("extend", "mark", "expect", "receive", "factor", "judge", "solve", "publish", "carry", "slide")
}


class _Sweep(Structure):
    _fields_ = (
        fields(c_long, "n ny ng width")
        + fields(c_double, "period joseph")
        + fields(c_void_p, f"gemm {_OF_WINDOW} prior_mean prior_cov")
        + fields(c_long, "nu nz")
        + fields(c_void_p, f"{_OWN} typical Q R full_whiten room forces places")
        + fields(c_void_p, "in_y in_held out_mean out_cov out_innovation out_innovation_cov work")
    )


def engine(n: int, ny: int) -> ctypes.CDLL | None:
    """sweep.c for these sizes. None without a compiler, or where NumPy is as fast."""
    if n > LARGEST_NATIVE:
        return None
    source = Path(__file__).with_name("sweep.c")
    if max(n, ny) <= LARGEST_UNROLLED:
        return compiler.load_source(source, STATES=n, OUTPUTS=ny)
    return compiler.load_source(source, "-O3", STATES=0, OUTPUTS=0)


class NativeSweep(Sweep):
    def __init__(self, problem: Problem, window: Window, mailbox: dict[str, Array], library: ctypes.CDLL) -> None:
        super().__init__(problem, window, mailbox)
        system, n, ny = problem.system, self.n, self.ny
        self._work = np.zeros(n * n + 3 * n * ny + ny * ny)
        self._room = np.zeros(len(window.table) * (2 * (MOST_LIMITS + 1) * n + ny))
        self._forces, self._places = np.zeros(MOST_LIMITS), np.zeros(MOST_LIMITS, dtype=np.int64)
        self._hard = not problem.softness.any()
        arrays = {
            **{"room": self._room, "forces": self._forces, "places": self._places},
            **{name: getattr(window, name.removeprefix("kept_")) for name in _OF_WINDOW.split()},
            **{name: getattr(self, name) for name in _OWN.split()},
            **{f"in_{name}": mailbox[name] for name in ("y", "held")},
            **{f"out_{name}": mailbox[name] for name in ("mean", "cov", "innovation", "innovation_cov")},
            **{"prior_mean": window.mean, "prior_cov": window.cov, "typical": system.typical, "Q": system.Q},
            **{"R": system.R, "full_whiten": problem.whiten, "work": self._work},
        }
        shape = _Sweep(
            n=n, ny=ny, ng=problem.ng, nu=system.nu, nz=system.nz, width=window.table.shape[1], period=system.dt,
            joseph=JOSEPH_RATIO, gemm=_gemm(), **{name: array.ctypes.data for name, array in arrays.items()},
        )  # fmt: skip
        library.open_node.argtypes = [c_void_p, ctypes.c_int, c_double, c_double]
        library.respond.argtypes = [c_void_p, ctypes.c_int, ctypes.c_int, *[c_void_p] * 4]
        pointer = ctypes.byref(shape)
        # Instance attributes take the place of the NumPy methods, and save a Python frame on each call.
        for method, function in _FUNCTIONS.items():
            setattr(self, method, partial(getattr(library, function), pointer))
        self._respond = partial(library.respond, pointer)
        self._constrain = partial(library.constrain, pointer)

    def constrain(self, count: int) -> ActiveSet | None:
        held = self._constrain(count) if self._hard else -1
        return ActiveSet(self._places[:held], self._forces[:held]) if held >= 0 else super().constrain(count)

    def respond(self, forces: Array) -> tuple[Array, Array]:
        m, count, _ = forces.shape
        if m > 8 and self.n > LARGEST_UNROLLED:
            return super().respond(forces)
        arrays = np.ascontiguousarray(forces), np.empty(forces.shape), np.empty(forces.shape), np.empty(count * self.ny)
        self._respond(count, m, *(array.ctypes.data for array in arrays))
        return arrays[1], arrays[2]


def _gemm() -> int:
    """The address of dgemm in the BLAS that SciPy ships, from its Cython interface."""
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__["dgemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return pointer(capsule, name(capsule))
