"""The `mhe` command. Each public module here that has a Typer-style function `command` is a subcommand.

A command raises `InputError` for bad input; `main` prints it as one line. `mhe --help` imports every command, so they
import pandas, Matplotlib and scikit-learn inside the function. What they share is in `_common`. A module may
also have `prepare(arguments)`, which rewrites its arguments before Typer sees them.
"""

import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

import mhe
from mhe._base.threads import one_thread
from mhe.cli._common import INTERRUPTED, tell


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status: 0 done, 1 bad input or failure, 2 bad usage, 130 interrupted."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # users' names may not fit the terminal's encoding
    try:
        with warnings.catch_warnings(), one_thread():
            warnings.showwarning = _show_warning
            _run(arguments or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("MHE_DEBUG"):
            raise
        tell(_explained(error), "error")
        return 1
    return 0


def _run(arguments: list[str]) -> None:
    application = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    application.callback()(_root)
    names = [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]
    wanted, *rest = arguments
    for name in [wanted] if wanted in names else names:
        module = import_module(f"{__name__}.{name}")
        if hasattr(module, "command"):
            application.command(name)(module.command)
        if name == wanted and hasattr(module, "prepare"):
            rest = module.prepare(rest)
    application([wanted, *rest], prog_name="mhe")


def _version(asked: bool) -> None:
    if asked:
        print(f"mhe {mhe.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Moving horizon estimation for CasADi models. Start with `mhe demo`."""


def _explained(error: Exception) -> str:
    if isinstance(error, mhe.InputError | mhe.EstimationError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; use a shorter log, a shorter horizon or fewer samples"
    cause = " ".join(str(error).split())[:400]
    return f"unexpected {type(error).__name__}: {cause} (set MHE_DEBUG=1 to see where it arose)"


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    tell(str(message), "warning")
