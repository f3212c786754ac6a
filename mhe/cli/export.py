"""`mhe export`: from a configuration to stand-alone C."""

from pathlib import Path
from typing import Annotated

import typer

from mhe.cli._common import (
    Changes,
    ConfigPath,
    Output,
    default_folder,
    parse_changes,
    progress_bar,
    table_options,
    tell,
)
from mhe.files.config import Config
from mhe.files.format import Format


@table_options
def command(
    config: ConfigPath,
    log: Annotated[
        Path | None,
        typer.Argument(
            metavar="[LOG]",
            help="Rows for the self-test, taken one period apart, and for an x0 that names a first reading.",
        ),
    ] = None,
    output: Output = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Of the files and functions; by default CONFIG's.")
    ] = None,
    changes: Changes = None,
    *,
    format: Format,
) -> None:
    """Write the estimator as C99: NAME.h, NAME.c, an example, a self-test and a CMake file."""
    from mhe.exporting import export, interface

    name = interface.name_from(config.stem) if name is None else interface.check_name(name)
    settings = Config.load(config, parse_changes(changes))
    data = None if log is None else settings.read_log(log, format)
    for note in [*settings.notes, *(data.notes if data else ())]:
        tell(note)
    folder = output or default_folder(config, "-c")
    with progress_bar("Exporting"):
        rows = {} if data is None else {"y": data.y, "u": data.u}
        result = export(settings.estimator(data), folder, name, **rows)
    for note in result.notes:
        tell(note)
    print(f"One state takes {result.state_bytes:,} bytes.", *result.work)
    print(f"Wrote {', '.join(path.name for path in result.files)} in {folder}")
