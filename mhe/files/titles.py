"""What a column's title says: its name in any spelling, its unit, and whether it holds a time."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import permutations

_BRACKETS = re.compile(r"\s*(\(.*\)|\[.*\])\s*$")
_LAST_BRACKET = re.compile(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]$")
_TIME = re.compile(
    r"(date|elapsed)?time(stamp)?(ms|s|secs?|seconds|min|minutes|h|hours|d|days|utc)?|elapsed|zeit|temps"
)
_TIME_WORD = r"(?:(?:date)?[\W_]?time(?:[\W_]?stamp)?|date|zeit|ts|t)"
_SUMMARY = frozenset({"total", "totals", "grand total", "sum", "average", "mean", "min", "max", "count", "end"})
_UNIT = re.compile(r".*[°%/µ²³].*|deg ?[cf]|[kmM]?(g|l|L|m|s|V|A|W|Pa|Hz|J|N|bar|mol|Wh|Ah)|K|C|h|min|sec|rpm|ppm|psi")
_TIME_UNITS = {
    "ms": "ms|msecs?|millis(econds?)?", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?",
    "d": "d|days?",
}  # fmt: skip


def clean(cell: str | float) -> str:
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return unicodedata.normalize("NFC", " ".join(text.removeprefix("# ").split()))


def bare(title: str) -> str:
    """Without a unit in brackets."""
    return _BRACKETS.sub("", title)


def key(title: str) -> str:
    """Without case, spacing and brackets."""
    return re.sub(r"^#|[\s_()\[\]\u200b\ufeff]", "", unicodedata.normalize("NFKC", title)).casefold()


def matching(name: str, titles: Sequence[str], labels: Sequence[Sequence[str]]) -> list[int]:
    """The columns that fit `name` best. `labels` has, for each column, all the cells above its values."""
    for wanted, spellings in (
        (name.strip(), ([title] for title in titles)),
        (name.strip(), ([bare(title)] for title in titles)),
        (key(name), ([key(title)] for title in titles)),
        (key(name), ([*map(key, [*cells, *map("".join, permutations(cells, 2))])] for cells in labels)),
        (key(name), ([key(bare(cell)) for cell in cells] for cells in labels)),
        (key(name), ([valued_name(title)] for title in titles)),
    ):
        if found := [i for i, spelt in enumerate(spellings) if wanted and wanted in spelt]:
            return found
    return []


def valued_name(title: str) -> str:
    """The key of NAME in a title such as "NAME.Value" or "NAME PV", and otherwise of the title."""
    return key(re.sub(r"(?i)[\W_]*valuey?$|[\W_]+(val|pv)$|^value[\W_]*", "", bare(title)))


def unit(title: str) -> str:
    """What a title has in brackets at its end, unless that is a mere number."""
    found = _LAST_BRACKET.search(title)
    return found[1].strip() if found and not found[1].strip().isdecimal() else ""


def is_unit(cell: str) -> bool:
    return len(cell) < 16 and bool(_UNIT.fullmatch(cell))


def is_summary(cell: str) -> bool:
    """Whether a row that begins so holds totals or the like."""
    return cell.strip(" :").casefold() in _SUMMARY


def is_time(title: str) -> bool:
    return bool(_TIME.fullmatch(key(bare(title))))


def timed_name(title: str) -> str:
    """The key of NAME in a title such as "NAME time", "t_NAME" or "time (NAME)", and otherwise ""."""
    text = bare(title)
    if is_time(title):
        return "" if time_unit(title, unit(title)) else key(unit(title))
    # A capital T beside a name is a temperature.
    if re.search(r"^Ts?[\W_]|[\W_]Ts?$", text):
        return ""
    found = re.fullmatch(rf"(.+?)[\W_]+{_TIME_WORD}|{_TIME_WORD}[\W_]+(.+)|(.+?)time(?:stamp)?", text, re.IGNORECASE)
    return key(found[found.lastindex or 0]) if found else ""


def time_unit(title: str, stated: str) -> str:
    """The unit, as `Format.time_unit` spells it, of a time column with the unit `stated` or a title such as time_h."""
    word = stated or re.split(r"[\s_/]+", title)[-1]
    return next((name for name, spellings in _TIME_UNITS.items() if re.fullmatch(spellings, word.casefold())), "")
