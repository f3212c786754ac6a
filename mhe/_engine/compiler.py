"""Compile C to shared libraries, cached by content and safe to share between processes."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca

from mhe._base.errors import warn

CACHE_FILES = 500
# Beyond this many operations the compiler takes seconds, and linear algebra outweighs the interpreter anyway.
LARGEST_COMPILED = 15_000

_loaded: dict[str, ctypes.CDLL] = {}
_broken: set[tuple[str, ...]] = set()


def command() -> tuple[str, ...] | None:
    """The C compiler: $CC, or the first of cc, gcc and clang. None if there is none, or if MHE_COMPILE=0."""
    if os.environ.get("MHE_COMPILE") == "0" or os.name == "nt":
        return None
    for candidate in [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]:
        program, *options = shlex.split(candidate) or [""]
        path = shutil.which(program)
        if path and (path, *options) not in _broken:
            return (path, *options)
    return None


def load_source(source: str, level: str, check: Callable[[ctypes.CDLL], None]) -> ctypes.CDLL | None:
    """C text as a library that `check` accepts (it raises OSError if not). None without a working compiler."""
    return _load(source, lambda: source, level, check)


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of jobs that may each wait for the compiler. Only the first, in this thread, may use CasADi."""
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]


def load_functions(functions: Sequence[ca.Function]) -> ctypes.CDLL | None:
    """CasADi functions as C. None without a working compiler, or if they are better left to the interpreter."""
    if not all(f.is_a("SXFunction") and not f.find_functions() for f in functions):
        return None
    size = sum(f.n_instructions() for f in functions)
    if size > LARGEST_COMPILED:
        return None

    def generate() -> str:
        # Scalar code holds numbers only: no name that a user chose reaches the compiler.
        generator = ca.CodeGenerator("model", {"verbose": False})
        for function in functions:
            generator.add(function)
        # Our callers never pass null, and the tests for it triple the time to compile.
        code = re.sub(r"arg\[\d+\]\? (arg\[\d+\]\[\d+\]) : 0", r"\1", generator.dump())
        return re.sub(r"if \(res\[\d+\]!=0\) ", "", code)

    return _load("".join(f.serialize() for f in functions), generate, "-O2" if size < 3000 else "-O1")


def _load(
    identity: str, generate: Callable[[], str], level: str, check: Callable[[ctypes.CDLL], None] | None = None
) -> ctypes.CDLL | None:
    compiler = command()
    if compiler is None:
        return None
    flags = [level, "-shared", "-fPIC", "-fno-math-errno", "-fopenmp-simd"]
    flags += ["-march=native"] if platform.machine() in ("x86_64", "AMD64") else []
    key = _digest(repr((identity, compiler, flags, _processor(), ca.__version__)).encode())
    if key not in _loaded:
        folder = _cache_folder()
        try:
            library = _cached(folder, key) or _build(folder, key, [*compiler, *flags], generate())
            if check:
                check(library)
            _loaded[key] = library
        except (OSError, subprocess.SubprocessError) as error:
            _broken.add(compiler)
            detail = (getattr(error, "stderr", None) or str(error)).strip()[-300:]
            warn(f"{compiler[0]} could not build a library, so the slower interpreted kernels are used: {detail}")
            return None
    return _loaded[key]


def _cached(folder: Path | None, key: str) -> ctypes.CDLL | None:
    for path in folder.glob(f"{key}-*.so") if folder else ():
        # Another process may prune the file at any time; it is then built again.
        with suppress(OSError):
            # Loading a damaged library can crash the process, so its name carries its digest.
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                path.touch()
                return ctypes.CDLL(str(path))
            path.unlink()
    return None


def _build(folder: Path | None, key: str, compiler: list[str], source: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-") as scratch:
        code, library = Path(scratch, "source.c"), Path(scratch, f"{key}.so")
        code.write_text(source, encoding="utf-8")
        subprocess.run([*compiler, code, "-o", library, "-lm"], check=True, capture_output=True, text=True, timeout=300)
        loaded = ctypes.CDLL(str(library))
        if folder:
            library.replace(folder / f"{key}-{_digest(library.read_bytes())}.so")
            with suppress(FileNotFoundError):  # another process is pruning too
                for old in sorted(folder.glob("*-*.so"), key=os.path.getmtime)[:-CACHE_FILES]:
                    if re.fullmatch(r"[0-9a-f]{32}-[0-9a-f]{32}", old.stem):
                        old.unlink()
        return loaded


def _cache_folder() -> Path | None:
    """$MHE_CACHE or the user's cache folder. None, with a warning, if it is unusable or others can write to it."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("MHE_CACHE") or Path(base, "mhe"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022 and os.access(folder, os.W_OK):
            return folder
        reason = "it must be yours, and writable by you alone"
    except OSError as error:
        reason = str(error)
    warn(f"compiled code is not cached in {folder}: {reason}. Set MHE_CACHE to another folder.")
    return None


@cache
def _processor() -> str:
    """What -march=native depends on, for home folders that several machines share."""
    info = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", info.read_text(), re.MULTILINE) if info.exists() else None
    return platform.machine() + (features[0] if features else platform.node())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
