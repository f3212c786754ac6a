"""What the commands share: options, messages, tables and the progress bar."""

import inspect
import re
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mhe._base.errors import InputError
from mhe.files.format import Format

INTERRUPTED = 130

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration, a TOML file.")]
LogPath = Annotated[
    Path, typer.Argument(metavar="LOG", help="The data: CSV, other text, xlsx, Parquet, MATLAB or zip.")
]
LogPaths = Annotated[
    list[Path], typer.Argument(metavar="LOG...", help="The data. Several files are one run, and are joined by time.")
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="DIR", help="The folder for the results; by default one under out/."),
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override the configuration, as in estimator.solver=rti."),
]

_TABLE_OPTIONS: dict[str, tuple[Any, str]] = {
    "separator": (str, "Between cells: one character, tab or space."),
    "decimal": (str, "The decimal mark: . or ,"),
    "encoding": (str, "Of text without a byte-order mark, such as cp1251."),
    "sheet": (str, "A workbook's sheet, by name or position."),
    "header": (int, "The row of the titles; 0 for none."),
    "missing": (list[str], "One more word or number that means no value."),
    "dates": (str, "day-first, month-first, year-first, serial, epoch, or a strptime pattern."),
    "timezone": (str, "The zone of time stamps, such as Europe/Brussels."),
    "time_unit": (str, "The unit to count time stamps in: ms, s, min, h or d."),
    "repeated": (str, "Where rows with one time disagree: last, first, mean or refuse."),
    "start": (str, "The first time to keep: a number or a stamp."),
    "end": (str, "The last time to keep."),
    "resample": (float, "Put the values on rows that are this far apart."),
    "elapsed": (str, "The unit of times that are numbers: ms, s, min, h or d."),
    "zero": (str, "The stamp at which the time is 0, or first."),
    "tags": (str, "With a row for each value: the column of names."),
    "values": (str, "With a row for each value: the column of values."),
    "clocks": (str, "each, if values go with the time column beside them; or one."),
    "quality": (str, "One more word that titles quality columns, or none."),
    "good": (list[str], "A word or code that means good quality; all others are bad."),
}


def table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading tables. It gets them as its keyword-only argument `format: Format`."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "format"]
    for name, (kind, meaning) in _TABLE_OPTIONS.items():
        shown = "ROW" if kind is int else "PERIOD" if kind is float else "TEXT"
        option = typer.Option(help=meaning, metavar=shown, rich_help_panel="Reading the log")
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))

    @wraps(command)
    def wrapped(**arguments: Any) -> None:
        settings = {name: arguments.pop(name) for name in _TABLE_OPTIONS}
        command(**arguments, format=Format(**settings | {name: settings[name] or None for name in ("missing", "good")}))

    wrapped.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapped


def parse_changes(changes: Sequence[str] | None) -> dict[str, Any]:
    """The values of `--set`, as `Config.load` takes them. A value is TOML, or else plain text; none removes the key."""
    parsed: dict[str, Any] = {}
    for change in changes or ():
        key, equals, value = (part.strip() for part in change.partition("="))
        if not (key and equals):
            raise InputError(f"--set: expected KEY=VALUE, as in estimator.horizon=20, got {change!r}")
        try:
            parsed[key] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[key] = value or None
    return parsed


def default_folder(source: Path | str, suffix: str = "") -> Path:
    """out/NAME, after a file or a demo."""
    name = Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", Path(source).name)).stem
    return Path("out") / f"{name}{suffix}"


def tell(message: str, label: str = "note") -> None:
    """One line on the error stream, so that results can be piped."""
    print(f"{label}: {_printable(message)}", file=sys.stderr)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A small table of results. Floats get five digits, and None and NaN a dash."""
    table, rows = Table(box=None, pad_edge=False), list(rows)
    for i, title in enumerate(header):
        numeric = any(isinstance(row[i], int | float) for row in rows)
        table.add_column(Text(_printable(title)), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        cells = ("-" if c is None or c != c else f"{c:.5g}" if isinstance(c, float) else str(c) for c in row)
        table.add_row(*(Text(_printable(cell)) for cell in cells))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number done. Without a `total` the bar pulses. It shows only on a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:  # in older versions of Rich, even a disabled bar prints an empty line
        yield lambda done: None
        return
    counts = (
        [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()] if total else [progress.TimeElapsedColumn()]
    )
    columns = (progress.TextColumn("{task.description}", markup=False), progress.BarColumn(), *counts)
    with progress.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


def _printable(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
