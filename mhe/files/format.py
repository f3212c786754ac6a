"""What a user can state about a table, where the file itself does not say."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from mhe._base import checks
from mhe._base.errors import InputError, unknown_name

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DATE_ORDERS = ("day-first", "month-first", "year-first")


@dataclass(frozen=True)
class Format:
    """Settings for reading a table. Each one left as None is found from the file, or asked for if that is ambiguous.

    separator   one character, "tab" or "space"
    decimal     "." or ","
    encoding    for text without a byte-order mark
    sheet       a workbook's sheet, by name or position from 1
    header      the row that holds the titles, from 1; 0 for none
    missing     more words or numbers that mean "no value"
    dates       "day-first", "month-first", "year-first", "serial" (a spreadsheet's day numbers) or a strptime pattern
    timezone    the zone of time stamps without an offset, such as "Europe/Brussels"
    time_unit   the unit that time stamps are turned into: "ms", "s" (the default), "min", "h" or "d"
    repeated    what to keep where rows with one time disagree: "last" (the default), "first", "mean" or "refuse"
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

    def __post_init__(self) -> None:
        for key in ("separator", "decimal", "encoding", "dates", "timezone", "time_unit", "repeated"):
            if not isinstance(getattr(self, key), str | None):
                raise InputError(f"{key}: expected text, got {getattr(self, key)!r:.80}")
        choices = {"time_unit": tuple(SECONDS), "repeated": ("last", "first", "mean", "refuse")}
        if "%" not in (self.dates or ""):
            choices["dates"] = (*DATE_ORDERS, "serial")
        for key, known in choices.items():
            if getattr(self, key) not in (None, *known):
                raise unknown_name(key, getattr(self, key), known)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal: expected '.' or ',', got {self.decimal!r:.80}")
        if self.separator not in (None, "tab", "space") and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"separator: expected one character, 'tab' or 'space', got {self.separator!r:.80}")
        if self.header is not None:
            checks.whole("header", self.header)
        if not isinstance(self.sheet, str | None):
            checks.whole("sheet", self.sheet, minimum=1)
        words = () if self.missing is None else self.missing
        if not isinstance(words, list | tuple) or not all(isinstance(word, str | int | float) for word in words):
            raise InputError(f'missing: expected a list such as ["Offline", -9999], got {self.missing!r:.80}')
        try:
            codecs.lookup(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise InputError(f"encoding: expected a name such as utf-8 or cp1251, got {self.encoding!r}") from error
        try:
            self.timezone is None or ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError) as error:
            raise InputError(f"timezone: expected a name such as Europe/Brussels, got {self.timezone!r}") from error

    def updated(self, other: "Format | None") -> "Format":
        """These settings, with those that `other` states in their place."""
        stated = {field.name: getattr(other, field.name, None) for field in fields(self)}
        return replace(self, **{key: value for key, value in stated.items() if value is not None})


def setting(key: str, value: str) -> str:
    """How a message tells the user to state a setting."""
    return f"--{key.replace('_', '-')} {value} (or {key} under [log] in a configuration)"
