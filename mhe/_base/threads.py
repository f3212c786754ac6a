"""Keep BLAS to one thread.

Its threads wait by spinning. On the many mid-sized products of a window they gain little, and as soon as another
process takes a core they make a step several times slower.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any

# Below this many states, BLAS starts no threads.
SMALLEST_THREADED = 48
_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS while the context lasts, unless the user has set a number of threads."""
    return nullcontext() if any(map(os.environ.get, _SETTINGS)) else _controller().limit(limits=1, user_api="blas")


def on_one_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    def limited(*arguments: Any) -> Any:
        with one_thread():
            return function(*arguments)

    return limited


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # it has a BLAS of its own, and a controller knows only what is loaded already
    return ThreadpoolController()
