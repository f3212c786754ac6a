"""A flowsheet file: the units, the streams and their meters, and where a log keeps each reading."""

import os
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files import text
from mhe.files.config_entries import column, table
from mhe.files.format import Format
from mhe.files.run import Found, Run
from mhe.files.tables import Table, table_of
from mhe.reconciliation import Flowsheet

VERSION = 1

_TOP = ("version", "components", "correlations", "units", "streams", "equations", "columns", "log")


class FlowsheetFile:
    """A checked TOML file. Its tables are the arguments of `Flowsheet`, with [columns] and [log] for reading a log."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        source = text.settings(self.path, "flowsheet")
        try:
            self._read(table("top level", tomllib.loads(source), _TOP))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}") from error
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def _read(self, given: dict[str, Any]) -> None:
        if given.get("version", VERSION) != VERSION:
            raise InputError(f"version: this release reads version {VERSION}, got {given['version']!r:.40}")
        if "streams" not in given:
            raise InputError("no [streams]; list each one, as in feed = { sd = 2 }, or feed = {} if it has no meter")
        options = {key: given[key] for key in ("components", "equations", "correlations") if key in given}
        self.flowsheet = Flowsheet(given.get("units", {}), given["streams"], **options)
        if not self.flowsheet.meters:
            raise InputError("[streams]: none has a meter; give each meter's sd or percent, as in feed = { sd = 2 }")
        self.format = Format(**table("[log]", given.get("log", {}), (field.name for field in fields(Format))))
        # TOML reads the bare key feed.T as a table within a table.
        flat: dict[str, Any] = {}
        for name, value in table("[columns]", given.get("columns", {})).items():
            flat |= {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
        self.columns = table("[columns] (time, or a variable with a meter)", flat, ("time", *self.flowsheet.meters))
        for name, value in self.columns.items():
            for one in value if name == "time" and isinstance(value, list) else [value]:
                if one is not False:
                    column(f"columns.{name}", one)

    def read_log(self, path: str | os.PathLike[str], format: Format | None = None) -> tuple[Table, Array]:
        """The table, and its readings (rows, variables) with NaN for none. `format` overrides [log]."""
        run, sheet = Run(path, self.format.updated(format)), self.flowsheet
        meters: dict[Found, str] = {}
        for name in sheet.meters:
            if self.columns.get(name) is False:
                continue
            try:
                found = run.index(self.columns.get(name, name))
            except InputError as error:
                raise InputError(
                    f'{error} Say where {name} is under [columns], as in "{name}" = "its title".'
                ) from error
            if name not in self.columns and name.isdecimal() and found[0].title != name:
                raise InputError(f"{path}: there is no column titled {name!r}; say where it is under [columns]")
            if meters.setdefault(found, name) != name:
                raise InputError(f"{path}: {meters[found]} and {name} would both be read from {found[0].title!r}")
        log = table_of(run, list(meters), self.columns.get("time", True))
        titles = {title for layout in run.layouts for title in layout.header.titles}
        if np.isnan(log.values).all():
            raise InputError(f"{path}: there is no reading of any meter in any row")
        for name in (name for name in sheet.names if name in titles and name not in sheet.meters):
            log.notes.append(f"The column {name!r} was not read, since that variable has no meter in the flowsheet.")
        readings = np.full((len(log), len(sheet.names)), np.nan)
        readings[:, [sheet.names.index(name) for name in meters.values()]] = log.values
        return log, readings
