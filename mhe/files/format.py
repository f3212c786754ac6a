"""What a user can state about a table, where the file itself does not say."""

import codecs
import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from mhe._base import checks
from mhe._base.errors import InputError, unknown_name

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DATE_ORDERS = ("day-first", "month-first", "year-first")
FIRST = "first"
# These are about the run as a whole, so no single file can have its own.
WHOLE_RUN = ("time_unit", "start", "end", "resample")


@dataclass(frozen=True)
class Format:
    """Settings for reading a table. Each one left as None is found from the file, or asked for if that is ambiguous.

    separator   one character, "tab" or "space"
    decimal     "." or ","
    encoding    for text without a byte-order mark
    sheet       a workbook's sheet, by name or position from 1
    header      the row that holds the titles, from 1; 0 for none
    missing     more words or numbers that mean "no value"
    dates       "day-first", "month-first", "year-first", "serial" (day numbers), "epoch" or a strptime pattern
    timezone    the zone of time stamps without an offset, such as "Europe/Brussels"
    time_unit   the unit that time stamps are turned into: "ms", "s" (the default), "min", "h" or "d"
    repeated    what to keep where rows with one time disagree: "last" (the default), "first", "mean" or "refuse"
    start, end  the first and last time to keep: a number on the log's time scale, or a stamp
    resample    a period; rows are then whole periods apart
    elapsed     the unit of times that are numbers, where the title does not give it
    zero        the stamp at which the time is 0; for elapsed times also "first", the other files' first stamp
    shift       what to add to the times, in `time_unit`, for a clock that is off
    tags        in a table with a row for each value, the column of names
    values      in such a table, the column of values
    clocks      "each" if values go with the time column beside them, "one" if all go with the main one
    quality     one more word by which quality columns are titled, or "none" to ignore them all
    good        the only words or codes that mean good quality
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    missing: Sequence[str | float] | None = None
    dates: str | None = None
    timezone: str | None = None
    time_unit: str | None = None
    repeated: str | None = None
    start: float | str | None = None
    end: float | str | None = None
    resample: float | None = None
    elapsed: str | None = None
    zero: str | None = None
    shift: float | None = None
    tags: str | int | None = None
    values: str | int | None = None
    clocks: str | None = None
    quality: str | None = None
    good: Sequence[str | float] | None = None

    def __post_init__(self) -> None:
        self._check_times()
        for key in (
            "separator",
            "decimal",
            "encoding",
            "dates",
            "timezone",
            "time_unit",
            "repeated",
            "zero",
            "quality",
        ):
            if not isinstance(getattr(self, key), str | None):
                raise InputError(f"{key}: expected text, got {getattr(self, key)!r:.80}")
        choices = {"time_unit": tuple(SECONDS), "repeated": ("last", "first", "mean", "refuse")}
        choices |= {"elapsed": tuple(SECONDS), "clocks": ("each", "one")}
        if "%" not in (self.dates or ""):
            choices["dates"] = (*DATE_ORDERS, "serial", "epoch")
        for key, known in choices.items():
            if getattr(self, key) not in (None, *known):
                raise unknown_name(key, getattr(self, key), known)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal: expected '.' or ',', got {self.decimal!r:.80}")
        if self.separator not in (None, "tab", "space") and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"separator: expected one character, 'tab' or 'space', got {self.separator!r:.80}")
        if self.header is not None:
            checks.whole("header", self.header)
        for key in ("sheet", "tags", "values"):
            if not isinstance(getattr(self, key), str | None):
                checks.whole(key, getattr(self, key), minimum=1)
        for key, example in (("missing", '["Offline", -9999]'), ("good", '["Checked", 0]')):
            words = () if getattr(self, key) is None else getattr(self, key)
            if not isinstance(words, list | tuple) or not all(isinstance(word, str | int | float) for word in words):
                raise InputError(f"{key}: expected a list such as {example}, got {words!r:.80}")
        try:
            codecs.lookup(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise InputError(f"encoding: expected a name such as utf-8 or cp1251, got {self.encoding!r}") from error
        try:
            self.timezone is None or ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError) as error:
            raise InputError(f"timezone: expected a name such as Europe/Brussels, got {self.timezone!r}") from error

    def _check_times(self) -> None:
        for key in ("start", "end", "zero"):
            value = getattr(self, key)
            # TOML has dates of its own, and a command line has only text.
            if isinstance(value, datetime.date | datetime.time):
                object.__setattr__(self, key, value.isoformat())
            elif (
                key != "zero" and isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", value)
            ):
                object.__setattr__(self, key, float(value))
        for key in ("start", "end", "shift", "resample"):
            value = getattr(self, key)
            if value is not None and (key in ("shift", "resample") or not isinstance(value, str) or value == FIRST):
                object.__setattr__(self, key, checks.scalar(key, value, above=0 if key == "resample" else -math.inf))
        if self.quality is not None and not str(self.quality).strip(" _"):
            raise InputError(f'quality: expected a word of a title, or "none", got {self.quality!r}')

    def updated(self, other: "Format | None") -> "Format":
        """These settings, with those that `other` states in their place."""
        stated = {field.name: getattr(other, field.name, None) for field in fields(self)}
        return replace(self, **{key: value for key, value in stated.items() if value is not None})


def setting(key: str, value: str) -> str:
    """How a message tells the user to state a setting."""
    return f"--{key.replace('_', '-')} {value} (or {key} under [log] in a configuration)"
