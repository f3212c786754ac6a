"""Columns that say whether a value can be used: how they are titled, and what their cells mean."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from mhe.files.cells import MISSING, tidy
from mhe.files.format import Format, setting
from mhe.files.header import counted
from mhe.files.titles import bare, key

# Titles of columns in which true means good, and in which it means bad.
_AFFIRMING, _DENYING = "isgood|isvalid|validity|valid", "invalid|questionable|substituted|isbad"
_TITLE = (
    f"(?:data|opc)?quality(?:code|flag|detail)?|qualit(?:ät|aet|é)|qual|status(?:code)?|flag|qc|{_DENYING}|{_AFFIRMING}"
)
_GOOD = re.compile(r"(good|gut\b|ok(ay)?\b|valid\b|normal\b|pass(ed)?\b).*")
_BAD = re.compile(
    r"(bad|schlecht|uncertain|questionable|doubtful|suspect|substituted|stale|frozen|invalid|fault|fail|error|calibrat"
    r"|maintenance|not ?(ok|good|valid|connected)|nok\b|(sensor|device|comm\w*|config\w*) ?(fail|error)|out of serv).*"
)
_NO_STATEMENT = frozenset({"", "-", "--", "---", ".", "na", "n/a", "nan", "none", "null"})
_TRUE, _FALSE = frozenset({"true", "yes", "1"}), frozenset({"false", "no", "0"})
# A column with more different cells than this holds something other than codes.
_MOST_CODES = 12
# In classic OPC, codes from 192 to 255 are good. In OPC UA, either of the two highest of 32 bits says not good.
_OPC_GOOD, _UA_DOUBT = 192, 2**30


def qualified(title: str, format: Format) -> str | None:
    """The key of NAME in a title such as "NAME quality", "" if it is just "quality", and otherwise None."""
    # Repeated titles come back from pandas as Quality.1, Quality.2.
    plain = re.sub(r"\.\d+$", "", bare(title))
    words = f"{re.escape(key(format.quality))}|{_TITLE}" if format.quality else _TITLE
    found = re.fullmatch(rf"(.*?)[.:/-]*(?:{words})|(?:{words})[.:/-]*(.*)", key(plain))
    if found:
        return found[1] if found[2] is None else found[2]
    found = re.fullmatch(r"(.+?)[\W_]+(ok|good)", plain, re.IGNORECASE)
    return key(found[1]) if found else None


def holds_verdicts(title: str, cells: Iterable[object]) -> bool:
    """Whether a column shows by its cells that it is about quality: it says good, or has OPC's codes under a Q."""
    spelt = {_code(str(cell)) for cell in cells} - _NO_STATEMENT
    if re.search(r"[\W_]q$|^q[\W_]", title, re.IGNORECASE) and _is_opc(spelt):
        return True
    # "Bad" alone is also what a dead sensor's own column says.
    return any(word.startswith(("good", "gut")) for word in spelt) and 2 * sum(map(is_verdict, spelt)) >= len(spelt)


def is_verdict(cell: str) -> bool:
    return bool(_GOOD.fullmatch(tidy(cell))) or is_bad(cell)


def is_bad(cell: str) -> bool:
    text = tidy(cell)
    return text not in _NO_STATEMENT and (text in MISSING or bool(_BAD.fullmatch(text)))


def rejected(
    title: str, cells: Sequence[str], others: Collection[str], named: bool, format: Format, notes: list[str]
) -> NDArray[np.bool_]:
    """Where the column `title` says that a value is not good.

    `others` are cells of this and like columns, which help to tell the code. It is `named` if it is surely about the
    value, and not about a machine or a product.
    """
    counts = Counter(cells)
    words = {cell: _code(cell) for cell in counts}
    spelt = set(words.values()) - _NO_STATEMENT
    good, bad = _meanings(title, spelt | set(map(_code, others)) - _NO_STATEMENT, named, format)
    unknown = sorted(spelt - good - bad)
    if unknown and len(set(words.values())) > 1 and (named or len(spelt) <= _MOST_CODES):
        notes.append(
            f"The column {title!r} holds {', '.join(map(repr, unknown[:5]))}, whose meaning is not known, so those "
            f"values were used. To leave some out, list the good codes with {setting('good', 'CODE')}."
        )
    marks = {cell for cell in counts if words[cell] in bad}
    if marks:
        shown = ", ".join(f"{cell!r}" for cell, _ in counts.most_common() if cell in marks)
        total = counted(sum(counts[cell] for cell in marks), "row")
        notes.append(f"Left out the values that {title!r} marks as {shown:.120} ({total}).")
    return np.array([cell in marks for cell in cells], dtype=bool)


def _meanings(title: str, spelt: set[str], named: bool, format: Format) -> tuple[set[str], set[str]]:
    """The codes that are known to be good, and those known to be bad."""
    if re.search(_DENYING, key(title)):
        return spelt & _FALSE, spelt & _TRUE | set(filter(is_bad, spelt))
    if format.good is not None:
        good = {_code(str(word)) for word in format.good} | {word for word in spelt if word.startswith("good")}
        # One setting serves all columns, and a bare "Status" may be about something else.
        applies = named or spelt & good or any(map(is_verdict, spelt)) or format.quality
        bad = spelt - good if applies else set()
    elif _is_opc(spelt):
        bad = {word for word in spelt if int(word) < _OPC_GOOD}
    elif all(map(str.isdecimal, spelt)) and any(_is_ua_doubt(int(word)) for word in spelt):
        bad = {word for word in spelt if int(word) >= _UA_DOUBT}
    elif "g" in spelt and spelt <= set("gbuq"):
        bad = spelt - {"g"}
    else:
        good = set(filter(_GOOD.fullmatch, spelt))
        # A machine's status may be "Shutdown" while its sensors work.
        about_values = named or "status" not in key(title) or good or any(word[:3] == "bad" for word in spelt)
        bad = set(filter(is_bad, spelt)) if about_values else set()
        affirming = re.search(f"{_AFFIRMING}|(ok|good)$", key(title))
        return (good | _TRUE, bad | _FALSE) if affirming else (good, bad)
    return spelt - bad, bad


def _is_opc(spelt: set[str]) -> bool:
    return str(_OPC_GOOD) in spelt and len(spelt) <= _MOST_CODES and all(w.isdecimal() and int(w) < 256 for w in spelt)


def _is_ua_doubt(code: int) -> bool:
    return _UA_DOUBT <= code < 2**32 and not code % 2**16


def _code(cell: str) -> str:
    text = re.sub(r"^(-?\d+)[.,]0+$", r"\1", tidy(cell))[:200]
    return str(int(text, 16)) if re.fullmatch("0x[0-9a-f]+", text) else text
