"""The folder of compiled libraries, named by content and safe to share between processes."""

import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

from mhe._engine.toolchain import SUFFIX, WINDOWS

# A model takes about three files of some 50 kB, so this keeps the last 150 models in a few tens of megabytes.
MOST_FILES = 500


def folder() -> Path:
    """$MHE_CACHE, or a folder in the user's own cache."""
    base = os.environ.get("LOCALAPPDATA" if WINDOWS else "XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("MHE_CACHE") or Path(base, "mhe")).absolute()


def key(source: str, flags: list[str]) -> str:
    """It leaves the compiler out, so that a machine without one finds what was built for it."""
    return _digest(repr((flags, sys.platform, _processor())).encode() + source.encode())


def refusal() -> str | None:
    """Why the folder's libraries cannot be loaded. None if they can, or if there is no folder yet."""
    if not os.path.isdir(folder()):
        return None
    # Windows keeps its permissions in access lists, of which the owner and mode here say nothing.
    if sys.platform != "win32":
        status = folder().stat()
        # Root and whoever installed this package can already choose what code runs.
        if status.st_uid not in (os.geteuid(), 0, os.stat(__file__).st_uid):
            return "it belongs to another user"
        if status.st_mode & 0o022:
            return "others can write to it"
    return None if os.access(folder(), os.R_OK | os.X_OK) else "you may not read it"


def find(key: str) -> Iterator[Path]:
    """The intact libraries under `key`. The folder may be read-only."""
    if not os.path.isdir(folder()) or refusal():
        return
    for path in folder().glob(f"{key}-*{SUFFIX}"):
        try:
            content = path.read_bytes()
        except OSError:  # another process may prune it at any time
            continue
        # Loading a damaged library can crash the process, so its name carries its digest.
        if path.stem != f"{key}-{_digest(content)}":
            discard(path)
            continue
        with suppress(OSError):
            os.utime(path)  # pruning goes by the time of last use
        yield path


def store(key: str, content: bytes) -> Path:
    """Add a library. Raises OSError if the folder is refused or cannot be written."""
    folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    if reason := refusal():
        raise OSError(reason)
    path = folder() / f"{key}-{_digest(content)}{SUFFIX}"
    # Not in a temporary folder: on Windows the file would keep that folder's private access list.
    whole = folder() / f"adding-{uuid4().hex}"
    try:
        whole.touch(0o600)
        whole.write_bytes(content)
        whole.chmod(0o755)  # whatever the umask: the folder decides who may read, and nobody else may write
        whole.replace(path)
    except PermissionError:
        # Windows cannot replace a loaded DLL; another process has then stored these same bytes.
        if not path.exists():
            raise
    finally:
        discard(whole)
    _prune()
    return path


def discard(path: Path) -> None:
    with suppress(OSError):  # it may be gone, read-only, or loaded on Windows
        path.unlink()


def _prune() -> None:
    ours = [path for path in folder().glob(f"*{SUFFIX}") if re.fullmatch(r"[0-9a-f]{32}-[0-9a-f]{32}", path.stem)]
    with suppress(FileNotFoundError):  # another process is pruning too
        for old in sorted(ours, key=os.path.getmtime)[:-MOST_FILES]:
            discard(old)


@cache
def _processor() -> str:
    """What -march=native depends on, for folders that several machines share."""
    info = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", info.read_text(), re.MULTILINE) if info.exists() else None
    return platform.machine() + (features[0] if features else platform.node())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
