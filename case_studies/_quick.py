"""A quick run of a large model has too few samples to repay compiling it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from mhe._engine import algebra, compiler
from mhe.reports.study import Study

# Model code up to this size compiles in about a fifth of a second.
MOST_OPERATIONS = 1000


@contextmanager
def little_compiled() -> Iterator[None]:
    """Estimators built meanwhile use the engine that fits any size, and interpret all but short model code."""
    usual = compiler.LARGEST_COMPILED, algebra.LARGEST_UNROLLED
    compiler.LARGEST_COMPILED, algebra.LARGEST_UNROLLED = MOST_OPERATIONS, 0
    try:
        yield
    finally:
        compiler.LARGEST_COMPILED, algebra.LARGEST_UNROLLED = usual


def quick_compiles_little(run: Callable[..., Study]) -> Callable[..., Study]:
    """For a study's `run`. Its quick form then says that its times are not the usual ones."""

    @wraps(run)
    def wrapped(quick: bool = False, *arguments: Any, **options: Any) -> Study:
        if not quick:
            return run(quick, *arguments, **options)
        with little_compiled():
            study = run(quick, *arguments, **options)
        study.title += " (a quick run: not fully compiled, so slower a sample)"
        return study

    return wrapped
