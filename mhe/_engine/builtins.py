"""Make Python functions of those in builtins.c."""

import ctypes
from ctypes import c_char_p, c_int, c_void_p, py_object, pythonapi
from functools import cache
from typing import Any

# In the order of `python` in builtins.c.
_USED = "PyBytes_AsString", "PyFloat_AsDouble", "PyLong_FromLong", "PyEval_SaveThread", "PyEval_RestoreThread"
_METH_FASTCALL = 0x80


class _Definition(ctypes.Structure):
    """CPython's `PyMethodDef`."""

    _fields_ = (("name", c_char_p), ("function", c_void_p), ("flags", c_int), ("doc", c_char_p))


def bound(library: ctypes.CDLL, name: str, *addresses: int) -> Any:
    """The function `name`, whose `self` holds the addresses. The caller keeps what lies there alive."""
    new = ctypes.PYFUNCTYPE(py_object, c_void_p, py_object, c_void_p)(("PyCFunction_NewEx", pythonapi))
    return new(ctypes.addressof(_definition(library, name)), bytes((c_void_p * len(addresses))(*addresses)), None)


@cache  # it must outlive the functions
def _definition(library: ctypes.CDLL, name: str) -> _Definition:
    library.link_python((c_void_p * len(_USED))(*(ctypes.cast(pythonapi[used], c_void_p) for used in _USED)))
    return _Definition(name.encode(), ctypes.cast(library[name], c_void_p), _METH_FASTCALL, None)
