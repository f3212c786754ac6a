"""The rows of values under a header, with stray cells taken out and a row that was cut off mended."""

import re
from collections import deque
from collections.abc import Iterator, Sequence

from mhe._base.errors import InputError
from mhe.files.cells import Cell, kind, missing_words, readings, tidy
from mhe.files.format import setting
from mhe.files.header import Header, counted
from mhe.files.rows import TYPED, Row
from mhe.files.titles import is_summary, is_time, timed_name

# A hand may have typed 22 under 21.5, so it takes this many cells of one form to show that a program wrote them.
_COMPARED_ROWS = 10


def body(header: Header, notes: list[str]) -> Iterator[Row]:
    """Each row has at least `header.width` cells. What is skipped or filled in is said in `notes`."""
    width, source, strays = header.width, header.source, header.strays
    lead = next((i for i, held in enumerate(header.kinds) if held != "missing"), 0)
    odd: dict[str, list[int]] = {}
    previous, words = header.start - 1, missing_words(header.format)
    recent: deque[list[Cell]] = deque(maxlen=_COMPARED_ROWS)
    short = "Took the last cells as missing in {} with too few"
    for number, cells in source.rows():
        if number < header.start:
            continue
        if width == 1:
            # A lone column has nothing but an empty row to show a missing value with.
            for empty in range(previous + 1, number):
                yield empty, [""]
            previous = number
        first = cells[lead] if lead < len(cells) else ""
        if isinstance(first, str) and not first[:1].isdigit():
            word = first.strip(" :").casefold()
            aside = is_summary(word) or (word.startswith("#") and word.strip("#") and word not in words)
            if (aside and header.kinds[lead] != "text") or first.startswith(("# ", "```")) or cells in header.above:
                odd.setdefault("Skipped {} of totals, comments or repeated titles", []).append(number)
                continue
        if strays and not any(str(cells[i]).strip() for i in strays if i < len(cells)):
            cells = [cell for i, cell in enumerate(cells) if i not in strays]
        # Where rows often leave out their last cells, a short one shows nothing.
        suspect = source.unended or (len(cells) < width and source.separator != TYPED and short not in odd)
        if suspect and recent and _is_cut(header, number, cells, recent, short in odd, notes):
            if _mend(header, number, cells, notes):
                yield number, cells
            continue
        if len(cells) != width and source.separator != TYPED:
            surplus = any(str(cell).strip() for cell in cells[width:])
            if surplus and (mended := _without_strays(cells, width, source.separator)):
                odd.setdefault("Left out a stray empty cell in {} with too many", []).append(number)
                cells = mended
            elif surplus or (source.separator == " " and len(cells) < width):
                raise InputError(
                    f"{header.path}, row {number}: expected {width} cells, got {len(cells)}; look for a stray or "
                    f"missing separator, or state it with {setting('separator', 'CHARACTER')}"
                )
            if len(cells) < width:
                odd.setdefault(short, []).append(number)
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        recent.append(cells)
        yield number, cells
    if source.cut:
        notes.append(f"The last row ({source.cut}) was cut off within quotation marks, and was left out.")
    notes += [f"{what.format(counted(len(rows), 'row'))} (first: row {rows[0]})." for what, rows in odd.items()]


def _without_strays(cells: list[Cell], width: int, separator: str) -> list[Cell] | None:
    """The row without its surplus of empty cells, if there is only one way to take them out."""
    texts = [str(cell).strip() for cell in cells]
    while not texts[-1]:
        texts.pop()
    empty, surplus = [i for i, text in enumerate(texts) if not text], len(texts) - width
    # 1,,20,5 may as well be a missing value and a decimal comma.
    split = separator == "," and re.search(r"(^|,)[-+]?\d+,\d+(,|$)", ",".join(texts[1:]))
    if split or len(empty) < surplus or (len(empty) > surplus and empty[-1] - empty[0] >= len(empty)):
        return None
    return [text for i, text in enumerate(texts) if i not in empty[:surplus]]


def _is_cut(
    header: Header, number: int, cells: list[Cell], recent: Sequence[list[Cell]], ragged: bool, notes: list[str]
) -> bool:
    """Whether a row that lacks cells or its line end broke off, so that its last cell may be part of a value."""
    unended, short = header.source.unended, len(cells) < header.width
    if unended and short and not ragged:
        return True
    # Spaced text does not show which cell a short row lacks.
    if len(cells) > header.width or (short and header.source.separator == " "):
        return False
    last, before = tidy(str(cells[-1])), _filled(recent, len(cells) - 1)
    if not last:
        return unended and len(before) == _COMPARED_ROWS
    if not before or len(last) >= min(map(len, before)) or last.isalpha():
        return False
    if kind(last) == "missing":
        return unended and not last.strip("-.")
    if kind(last) == "text":
        return unended or kind(before[-1]) == "stamp"
    forms = set(map(_form, before + _filled(header.sample[:-1], len(cells) - 1)))
    if len(before) == _COMPARED_ROWS and len(forms) == 1 and not before[0].lstrip("+-").isdecimal():
        return _form(last) not in forms
    if _lacks_digits(last, before):
        return True
    if unended:
        notes.append(f"The last row ({number}) has no line end, so {last!r} may be cut off; it was used as it is.")
    return False


def _filled(rows: Sequence[list[Cell]], index: int) -> list[str]:
    return [text for row in rows if kind(text := tidy(str(row[index]))) != "missing"]


def _form(text: str) -> str:
    """The pattern of digits, but for those before a decimal mark."""
    return re.sub(r"\d", "0", re.sub(r"^[-+]?\d+(?=[.,]\d+(e|$))", "", text))


def _lacks_digits(text: str, before: list[str]) -> bool:
    """Whether `text` is far smaller than the numbers `before`, and would lie among them with more digits."""
    sizes = [abs(min(found.values())) for found in map(readings, before) if found]
    if len(sizes) < 3 or not re.fullmatch(r"[-+]?[1-9]\d{0,14}", text):
        return False
    size, least, most = abs(int(text)), min(sizes), max(sizes)
    return 2 * size < least and any(size * 10**k <= most and least < (size + 1) * 10**k for k in range(1, 16))


def _mend(header: Header, number: int, cells: list[Cell], notes: list[str]) -> bool:
    """Blank a row from the cell in which it broke off. Return whether the rest can be used."""
    i, row = len(cells) - 1, f"The last row ({number})" if header.source.unended else f"Row {number}"
    # Without its time, its tag or its quality, the rest of the row means nothing.
    needed = any(
        held in ("stamp", "text") or is_time(title) or timed_name(title)
        for held, title in zip(header.kinds[i:], header.titles[i:], strict=True)
    )
    if needed or not i:
        notes.append(f"{row} was cut off, and was left out.")
        return False
    notes.append(f"{row} was cut off, so its cells from {header.titles[i]!r} on count as missing.")
    cells[i:] = [""] * (header.width - i)
    return True
