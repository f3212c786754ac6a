"""Columns that say whether a value can be used: how they are titled, and what their cells mean."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from mhe.files.cells import MISSING, tidy
from mhe.files.format import Format, setting
from mhe.files.header import counted
from mhe.files.titles import bare, key

_TITLES = (
    "dataquality",
    "qualitycode",
    "qualityflag",
    "statuscode",
    "quality",
    "qual",
    "status",
    "flag",
    "qc",
    "valid",
)
_GOOD = re.compile(r"(good|ok(ay)?\b|valid\b|normal\b|pass(ed)?\b).*")
_BAD = re.compile(
    r"(bad|uncertain|questionable|doubtful|suspect|substituted|stale|frozen|invalid|fault|fail|error|calibrat"
    r"|maintenance|not ?(ok|good|valid|connected)|nok\b|(sensor|device|comm\w*|config\w*) ?(fail|error)|out of serv).*"
)
_NO_STATEMENT = frozenset({"", "-", "--", "---", ".", "na", "n/a", "nan", "none", "null"})
_MOST_CODES = 12


def qualified(title: str, format: Format) -> str | None:
    """The key of NAME in a title such as "NAME quality", "" if it is just "quality", and otherwise None."""
    # Repeated titles come back from pandas as Quality.1, Quality.2.
    text = key(re.sub(r"\.\d+$", "", bare(title)))
    for word in ([key(format.quality)] if format.quality else []) + list(_TITLES):
        if text.endswith(word):
            return text.removesuffix(word).rstrip(".-:/")
        if text.startswith(word):
            return text.removeprefix(word).lstrip(".-:/")
    return None


def is_verdict(cell: str) -> bool:
    return bool(_GOOD.fullmatch(tidy(cell))) or is_bad(cell)


def is_bad(cell: str) -> bool:
    text = tidy(cell)
    return text not in _NO_STATEMENT and (text in MISSING or bool(_BAD.fullmatch(text)))


def rejected(
    title: str, cells: Sequence[str], others: Collection[str], named: bool, format: Format, notes: list[str]
) -> NDArray[np.bool_]:
    """Where the column `title` says that a value is not good.

    `others` are more of its cells, which help to tell its code. It is `named` if its title names the value's column.
    """
    counts = Counter(cells)
    words = {cell: text for cell in {*counts, *others} if (text := _code(cell)) not in _NO_STATEMENT}
    spelt, title_key = set(words.values()), key(title)
    if format.good is not None:
        good = {_code(str(word)) for word in format.good}
        # One setting serves all columns, and a bare "Status" may be about something else.
        applies = named or spelt & good or any(map(is_verdict, spelt)) or format.quality
        bad = {word for word in spelt if applies and word not in good and not word.startswith("good")}
    elif "192" in spelt and len(spelt) <= _MOST_CODES and all(word.isdecimal() and int(word) < 256 for word in spelt):
        bad = {word for word in spelt if int(word) < 192}  # OPC's classic codes
    elif spelt <= {"true", "false", "0", "1"} and "valid" in title_key and "invalid" not in title_key:
        bad = spelt & {"false", "0"}
    else:
        # A machine's status may be "Shutdown" while its sensors work.
        about_values = named or "status" not in title_key or any(_GOOD.fullmatch(w) or w[:3] == "bad" for w in spelt)
        bad = {word for word in spelt if about_values and is_bad(word)}
        unknown = sorted(word for word in spelt - bad if not _GOOD.fullmatch(word))
        if unknown and len(spelt) > 1 and (named or len(spelt) <= _MOST_CODES):
            notes.append(
                f"The column {title!r} holds {', '.join(map(repr, unknown[:5]))}, whose meaning is not known, so those "
                f"values were used. To leave some out, list the good codes with {setting('good', 'CODE')}."
            )
    marks = {cell for cell in counts if words.get(cell) in bad}
    if marks:
        shown = ", ".join(f"{cell!r}" for cell, _ in counts.most_common() if cell in marks)
        total = counted(sum(counts[cell] for cell in marks), "row")
        notes.append(f"Left out the values that {title!r} marks as {shown:.120} ({total}).")
    return np.array([cell in marks for cell in cells], dtype=bool)


def _code(cell: str) -> str:
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", tidy(cell))
