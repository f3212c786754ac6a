"""Write files so that a full disk tears none, and its error says which file it was."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put `path` into an `OSError`, since one from `write` or `close` names no file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text wholly, or leave `path` as it was."""
    with naming(path):
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            # A rename would replace a device or a pipe, and would pass over a file's protection.
            path.write_text(text, encoding="utf-8")
            return
        target = Path(os.path.realpath(path))
        scratch = target.with_name(f".{uuid4().hex}.part")
        try:
            scratch.write_text(text, encoding="utf-8")
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
