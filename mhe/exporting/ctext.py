"""Write values as C, and rework C text in the plain style of the engine and of CasADi's generator."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

_COMMENT_OR_STRING = r'/\*.*?\*/|"(?:\\.|[^"\\\n])*"'
# A word that is not a member's name.
_WORD = re.compile(rf"{_COMMENT_OR_STRING}|(?<![\w.])(?<!->)([A-Za-z_]\w*)", re.DOTALL)
_BRACE = re.compile(rf"{_COMMENT_OR_STRING}|([{{}}])", re.DOTALL)
# A function or a constant array starts in the first column, perhaps under a comment.
_DEFINITION = re.compile(
    r"^(?P<comment>/\*(?:[^*]|\*(?!/))*\*/\n)?(?!typedef|enum)(?P<type>[A-Za-z_][\w *]*[ *])(?P<name>\w+)"
    r"(?:\((?P<parameters>[^;{}]*)\) ?|\[\d*\] =\s*)(?=\{)",
    re.MULTILINE,
)


class Piece(NamedTuple):
    """A definition of `name`, or, where that is empty, the text between two."""

    name: str
    text: str


def number(value: Any) -> str:
    """An integer, or a double with all its digits."""
    if not isinstance(value, float):
        return str(int(value))
    return (
        repr(float(value)) if math.isfinite(value) else {"nan": "NAN", "inf": "INFINITY"}.get(str(value), "-INFINITY")
    )


def listed(items: Iterable[str]) -> str:
    """An initialiser in braces, of items that hold no spaces."""
    lines = textwrap.wrap(", ".join(items), 112, break_long_words=False, break_on_hyphens=False)
    return "{" + "\n    ".join(lines) + "}"


def string(text: str) -> str:
    """A literal of any text. All but letters and digits is escaped, so there is no trigraph and no end of a comment."""
    escaped = (chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in text.encode(errors="replace")[:200])
    return '"' + "".join(escaped).replace("\\137", "_") + '"'


def identifiers(names: Iterable[str]) -> list[str]:
    """A different tail of an identifier for each name: the name itself, as far as it can be."""
    taken: dict[str, None] = {}
    for place, name in enumerate(names):
        word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or str(place)
        while word in taken:
            word += f"_{place}"
        taken[word] = None
    return list(taken)


def words(text: str) -> set[str]:
    """The identifiers, but for those of members and those in comments and strings."""
    return set(_WORD.findall(text)) - {""}


def renamed(text: str, names: Mapping[str, str]) -> str:
    return _WORD.sub(lambda match: names.get(match[1], match[0]), text)


def pieces(text: str, *, quiet: bool = False) -> list[Piece]:
    """The text cut at its definitions, with each function made INTERNAL unless its name starts with `exported_`.

    With `quiet`, a function marks all its parameters as used.
    """
    found, done = [], 0
    while match := _DEFINITION.search(text, done):
        end, head = _closing(text, match.end()), match[0]
        body = text[match.end() : end]
        if match["parameters"] is not None and not match["name"].startswith("exported_"):
            kind = match["type"].removeprefix("static ")
            linkage = "" if kind.startswith("INLINE ") else "INTERNAL "
            head = (match["comment"] or "") + linkage + kind + text[match.start("name") : match.end()]
            names = re.findall(r"(\w+)(?:,|$)", match["parameters"]) if quiet else []
            if unused := [name for name in names if name != "void" and not re.search(rf"\b{name}\b", body)]:
                body = "{\n  " + " ".join(f"(void){name};" for name in unused) + body[1:]
        found += [Piece("", text[done : match.start()]), Piece(match["name"], head + body)]
        done = end
    return [*found, Piece("", text[done:])]


def needed(all_pieces: list[Piece], roots: Iterable[str]) -> str:
    """The text without the definitions that neither `roots` nor the text between definitions lead to."""
    uses: dict[str, set[str]] = {}
    for name, text in all_pieces:
        uses.setdefault(name, set()).update(words(text))
    reached, waiting = set(), ["", *roots]
    while waiting:
        if (name := waiting.pop()) in uses and name not in reached:
            reached.add(name)
            waiting += uses[name]
    return re.sub(r"\n{3,}", "\n\n", "".join(text for name, text in all_pieces if name in reached))


def _closing(text: str, opening: int) -> int:
    """The end of the line on which the brace at `opening` is closed."""
    depth = 0
    for match in _BRACE.finditer(text, opening):
        depth += {"{": 1, "}": -1}.get(match[1], 0)
        if not depth:
            return text.index("\n", match.end()) + 1
    raise ValueError(f"a brace is never closed: {text[opening : opening + 80]!r}")
