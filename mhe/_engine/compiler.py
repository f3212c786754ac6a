"""Load C as a shared library: from the cache, or else from the first compiler that works."""

import ctypes
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import Any

import casadi as ca

from mhe._base.errors import warn
from mhe._engine import cache, model_code, toolchain
from mhe._engine.toolchain import Command

# The most operations of model code for each level, so that a first construction takes under about 15 s. An operation
# takes 0.2 ms to compile with -O1. With -O0 it takes 0.06 ms, and runs 2 to 4 times slower, but still faster than the
# interpreter. -O2 takes longest, and gains most on small models.
LEVELS = {"-O2": 3000, "-O1": 60_000}
LARGEST_COMPILED = 200_000

NO_COMPILER = "no working C compiler was found, so estimators run several times slower"

Check = Callable[[ctypes.CDLL], None]

_loaded: dict[str, ctypes.CDLL | None] = {}
_broken: set[Command] = set()
_said: set[str] = set()
_lock = threading.Lock()
_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def command() -> Command | None:
    """The C compiler that a build would try first. None if there is none, or if MHE_COMPILE=0."""
    if _switched_off():
        return None
    return next((candidate for candidate in toolchain.candidates() if candidate not in _broken), None)


def load_source(source: str, level: str, check: Check) -> ctypes.CDLL | None:
    """C text as a library that `check` accepts (it raises OSError if not). None if it cannot be had."""
    return None if _switched_off() else _load(source, level, check)


def load_functions(functions: Sequence[ca.Function]) -> ctypes.CDLL | None:
    """CasADi functions as C, under the names from `model_code.entry`. None if they are left to the interpreter."""
    if _switched_off() or (size := model_code.operations(functions)) > LARGEST_COMPILED:
        return None
    source = model_code.source(functions)
    level = next((level for level, most in LEVELS.items() if size <= most), "-O0")
    return None if source is None else _load(source, level, None)


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of jobs that may each wait for the compiler. Only the first, in this thread, may use CasADi."""
    results: list[Any] = [None] * len(jobs)
    errors: list[BaseException] = []
    messages: list[str] = []

    def run(index: int) -> None:
        _held_warnings.set(messages)
        try:
            results[index] = jobs[index]()
        except BaseException as error:  # noqa: BLE001 (it is raised again in the caller's thread)
            errors.append(error)

    # Plain threads, since an executor takes no work once the main thread has ended.
    threads = []
    for index in range(1, len(jobs)):
        thread = threading.Thread(target=copy_context().run, args=(run, index))
        try:
            thread.start()
            threads.append(thread)
        except RuntimeError:  # some versions of Python start no thread then either
            copy_context().run(run, index)
    try:
        results[0] = jobs[0]()
    finally:
        for thread in threads:
            thread.join()
    for message in messages:
        _warn(message)
    if errors:
        raise errors[0]
    return results


def _switched_off() -> bool:
    return os.environ.get("MHE_COMPILE") == "0"


def _load(source: str, level: str, check: Check | None) -> ctypes.CDLL | None:
    """The engine's sources come with a `check`, and model code without."""
    key = cache.key(source, toolchain.flags(level))
    if key in _loaded:
        return _loaded[key]
    for path in cache.find(key):
        with suppress(OSError):  # pruned meanwhile, or linked to another C library: it is built again
            return _loaded.setdefault(key, _open(path, check))
    while compiler := command():
        try:
            return _loaded.setdefault(key, _build(compiler, key, source, level, check))
        except OSError as error:
            if check is None and _works(compiler):
                _loaded[key] = None
                _warn(f"{compiler[0]} could not build the model's code, so it is interpreted, which is slower: {error}")
                return None
            if _is_new(compiler, _broken):
                _warn(f"the compiler {compiler[0]} could not build a library, and is passed over: {error}")
    if _is_new(NO_COMPILER, _said):
        unused = f" (the cache {cache.folder()} is not used: {reason})" if (reason := cache.refusal()) else ""
        _warn(f'{NO_COMPILER}{unused}. Get one with: pip install "mhe[compiler]". MHE_COMPILE=0 does without, quietly.')
    return None


def _build(compiler: Command, key: str, source: str, level: str, check: Check | None) -> ctypes.CDLL:
    # Windows cannot delete a loaded DLL, so one that is not cached stays behind.
    with tempfile.TemporaryDirectory(prefix="mhe-", ignore_cleanup_errors=True) as scratch:
        path = toolchain.build(compiler, source, level, Path(scratch))
        content = path.read_bytes()
        try:
            path = cache.store(key, content)
        except OSError as error:
            message = f"compiled code is not cached in {cache.folder()}: {error.strerror or error}"
            if _is_new(message, _said):
                _warn(f"{message}. Set MHE_CACHE to another folder.")
        try:
            return _open(path, check)
        except OSError:
            cache.discard(path)
            raise


def _open(path: Path, check: Check | None) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if check:
        check(library)
    return library


def _works(compiler: Command) -> bool:
    """Whether it builds anything at all."""
    with suppress(OSError), tempfile.TemporaryDirectory(prefix="mhe-", ignore_cleanup_errors=True) as scratch:
        _open(toolchain.build(compiler, "#include <math.h>\nint one(void) { return 1; }\n", "-O1", Path(scratch)), None)
        return True
    return False


def _is_new(item: Any, seen: set[Any]) -> bool:
    """Add `item` to `seen`. Of several threads that do so, one gets True."""
    with _lock:
        new = item not in seen
        seen.add(item)
    return new


def _warn(message: str) -> None:
    """In a thread of `side_by_side` the warning is held, so that it comes from the caller's own thread and line."""
    held = _held_warnings.get()
    if held is None:
        warn(message)
    else:
        held.append(message)
