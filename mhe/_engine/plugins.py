"""Let CasADi find its own solvers and tables, wherever it is installed."""

import os
import sys

import casadi as ca


def make_findable() -> None:
    """On Windows CasADi misreads a folder's name that is not ASCII, as a user's may be. Windows' search does not."""
    folder, path = os.path.dirname(ca.__file__), os.environ.get("PATH", "")
    if sys.platform == "win32" and not folder.isascii() and folder not in path.split(os.pathsep):
        os.environ["PATH"] = os.pathsep.join(filter(None, [path, folder]))
