"""Find the C compilers of this machine, and run one."""

import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

Command = tuple[str, ...]

WINDOWS = os.name == "nt"
SUFFIX = ".dll" if WINDOWS else ".so"
# Twenty times the longest ordinary build, so only a compiler that hangs meets it.
LONGEST_BUILD_SECONDS = 300

# A DLL is linked to Windows' own C library alone, which lacks these. Optimisers merge sin and cos into `sincos`.
_WINDOWS_SUPPORT = """
#include <math.h>
int _fltused;
void sincos(double x, double *s, double *c) { volatile double again = x; *s = sin(x), *c = cos(again); }
"""


def candidates() -> Iterator[Command]:
    """$CC, then cc, gcc and clang on the path, then the package ziglang. Each program comes once.

    On Windows ziglang comes before the path, where other programs leave compilers for 32 bits or for Cygwin.
    """
    seen = set()
    for program, *options in filter(None, [_words(os.environ.get("CC", ""))]):
        # One that does not exist is still a candidate, so that its failure is reported.
        path = shutil.which(program) or program
        seen.add((os.path.realpath(path), *options))
        yield (path, *options)
    packaged = [(zig, "cc")] if (zig := _zig()) else []
    if WINDOWS:
        yield from packaged
    for found in filter(None, map(shutil.which, ("cc", "gcc", "clang"))):
        if (os.path.realpath(found),) not in seen:
            seen.add((os.path.realpath(found),))
            yield (found,)
    if not WINDOWS:
        yield from packaged


def flags(level: str) -> list[str]:
    """The options that shape the code, and that every compiler gets."""
    native = ["-march=native"] if platform.machine() in ("x86_64", "AMD64") else []
    return [level, "-fno-math-errno", "-fopenmp-simd", *native]


def build(compiler: Command, source: str, level: str, scratch: Path) -> Path:
    """A shared library in the folder `scratch`. Raises OSError with the end of what the compiler said."""
    code, library = scratch / "source.c", scratch / f"library{SUFFIX}"
    is_zig = Path(compiler[0]).stem == "zig"
    if is_zig and WINDOWS:
        source += _WINDOWS_SUPPORT
        steps = _zig_on_windows(compiler[0], [*compiler[2:], *flags(level)], code, library)
    else:
        # Unasked, zig traps on undefined behaviour and writes debugging data, which both cost time.
        extra = ["-fno-sanitize=undefined", "-g0"] if is_zig else []
        steps = [[*compiler, *flags(level), *extra, "-shared", "-fPIC", str(code), "-o", str(library), "-lm"]]
    code.write_text(source, encoding="utf-8")
    for step in steps:
        _run(step, os.environ | (_zig_folders(scratch) if is_zig else {}))
    return library


def _zig_on_windows(zig: str, options: list[str], code: Path, library: Path) -> list[list[str]]:
    """`zig cc` would first build MinGW's runtime, which takes minutes. Its Clang and its linker take seconds."""
    lib, system = Path(zig).with_name("lib"), Path(os.environ.get("SYSTEMROOT", "C:/Windows"), "System32")
    headers = ["-nostdinc", "-isystem", str(lib / "include"), "-isystem", str(lib / "libc/include/any-windows-any")]
    target = ["-target", "x86_64-windows-gnu", "-D__MSVCRT_VERSION__=0xE00", "-D__CRT__NO_INLINE"]
    compiled = str(code.with_suffix(".obj"))
    # Large stack frames call a probe, which ntdll has under another name.
    linking = ["-lldmingw", "-dll", "-noentry", "-export-all-symbols", "-alternatename:___chkstk_ms=__chkstk"]
    linking += ["-include:__chkstk", *(str(system / f"{name}.dll") for name in ("ucrtbase", "kernel32", "ntdll"))]
    return [
        [zig, "clang", *target, *headers, *options, "-c", str(code), "-o", compiled],
        [zig, "lld-link", compiled, *linking, f"-out:{library}"],
    ]


def _zig_folders(scratch: Path) -> dict[str, str]:
    """Zig would keep a copy of all that it builds, and stops if it has nowhere to keep its runtime."""
    folders = {"ZIG_LOCAL_CACHE_DIR": str(scratch)}
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("HOME", "")
    if "ZIG_GLOBAL_CACHE_DIR" not in os.environ and not os.access(home, os.W_OK):
        folders["ZIG_GLOBAL_CACHE_DIR"] = str(scratch)
    return folders


def _run(step: list[str], environment: dict[str, str]) -> None:
    try:
        ran = subprocess.run(
            step, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=LONGEST_BUILD_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"it did not finish in {LONGEST_BUILD_SECONDS} s") from None
    if ran.returncode:
        raise OSError(ran.stderr.decode(errors="replace").strip()[-300:] or f"exit status {ran.returncode}")


def _words(command: str) -> list[str]:
    try:
        # On Windows a backslash is part of a path, not an escape.
        return shlex.split(command.replace("\\", "\\\\") if WINDOWS else command)
    except ValueError:  # an open quotation
        return [command]


def _zig() -> str | None:
    spec = find_spec("ziglang")
    path = Path(spec.origin).with_name("zig.exe" if WINDOWS else "zig") if spec and spec.origin else None
    return str(path) if path and path.is_file() else None
