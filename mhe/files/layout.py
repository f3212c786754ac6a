"""How a table is laid out: a column or a tag for each variable, and which time and quality go with each."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from mhe._base.errors import InputError, unknown_name
from mhe.files import quality, titles
from mhe.files.body import body
from mhe.files.cells import Cell, kind, missing_words
from mhe.files.format import setting
from mhe.files.header import Column, Header
from mhe.files.stamps import epoch_unit

Time: TypeAlias = Column | Sequence[Column] | bool
# The index of a time column, or those of a date column and a time column; empty for none.
TimeColumns: TypeAlias = tuple[int, ...]

MOST_TAGS = 100_000

_TAG = re.compile(
    r"(tag|point|pipoint|signal|sensor|variable|var|channel|parameter|item|metric|field|node|analyte|series|entity)"
    r"(name|id|path)?|name|id|key|measurement"
)
_VALUE = re.compile(r"(tag|var|numeric|measured|raw)?(value|val|reading|result|wert|valeur)")
_EPOCH = re.compile(r"time|epoch|unix|stamp|(^|[\W_])ts?($|[\W_\d])", re.IGNORECASE)
_UNIT = re.compile(r"(eng(ineering)?)?units?|uom")


class Layout:
    """A file's variables, by index. Those from `header.width` on are the tags of a file with a row for each value.

    In such a file, `tag` and `value` are the indices of the columns that hold them; otherwise they are None.
    """

    def __init__(self, header: Header) -> None:
        self.header, self.format = header, header.format
        self.tag, self.value, self.surely_tagged = self._long()

    @cached_property
    def tags(self) -> dict[str, list[str]]:
        """Each tag, with the units that its rows give. This reads the whole file."""
        if self.tag is None:
            return {}
        unit, pairs = self._titled(_UNIT), dict[tuple[Cell, Cell], None]()
        for _, cells in body(self.header, []):
            pairs[cells[self.tag], "" if unit is None else cells[unit]] = None
            if len(pairs) > MOST_TAGS:
                raise InputError(f"{self.header.path}: more than the limit of {MOST_TAGS:,} tags")
        found: dict[str, list[str]] = {}
        for tag, spelt in (map(titles.clean, pair) for pair in pairs):
            units = found.setdefault(tag, [])
            if kind(spelt) != "missing" and spelt not in units:
                units.append(spelt)
        found.pop("", None)
        return found

    def worded_tags(self) -> list[str]:
        """The tags that have text for values, such as a pump's mode. This reads the whole file."""
        assert self.tag is not None and self.value is not None
        kinds: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for _, cells in body(self.header, []):
            if (seen := kinds[str(cells[self.tag])]).total() < 20:
                seen[kind(cells[self.value], missing_words(self.format))] += 1
        return [titles.clean(tag) for tag, seen in kinds.items() if seen["text"] + seen["stamp"] > seen["number"]]

    def title(self, index: int) -> str:
        return self.header.titles[index] if index < self.header.width else list(self.tags)[index - self.header.width]

    def unit(self, index: int) -> str:
        title = self.title(index)
        if index < self.header.width:
            return self.header.unit(index)
        unit, *others = self.tags[title] or [titles.unit(title)]
        if others:
            raise InputError(
                f"{self.header.path}: {title!r} is in {unit!r} in some rows and in {others[0]!r} in others"
            )
        return unit

    def find(self, column: Column) -> int | None:
        """As `Header.find`, but a tag comes before a title that only resembles `column`."""
        if isinstance(column, str) and self.tag is not None and column.strip() not in self.header.titles:
            tags = list(self.tags)
            found = titles.matching(column, tags, [[tag] for tag in tags])
            if len(found) > 1:
                raise InputError(
                    f"{self.header.path}: {column!r} matches the tags {tags[found[0]]!r} and {tags[found[1]]!r}"
                )
            if found:
                return self.header.width + found[0]
        return self.header.find(column)

    def index(self, column: Column) -> int:
        """As `find`, but one that is not there is an error."""
        found = self.find(column)
        if found is None and self.surely_tagged and isinstance(column, str) and not column.isdecimal():
            raise unknown_name(f"{self.header.path}: tag", column, list(self.tags)[:2000])
        try:
            return self.header.index(column) if found is None else found
        except InputError as error:
            if not any(titles.clean(cell) == column for row in self.header.sample for cell in row):
                raise
            raise InputError(
                f"{error} If each row holds one value, name the columns with {setting('tags', 'COLUMN')} and --values."
            ) from error

    def is_time(self, index: int) -> bool:
        return index < self.header.width and (self._is_surely_time(index) or index in self._numbered_times)

    def _is_surely_time(self, index: int) -> bool:
        # Repeated titles come back from pandas as time.1, time.2.
        labels = self.header.labels(index)
        return self.header.kinds[index] == "stamp" or any(
            titles.is_time(re.sub(r"[._ ]?\d+$", "", label)) or re.fullmatch(r"t(\.\d+)?", titles.bare(label))
            for label in labels
        )

    @cached_property
    def _numbered_times(self) -> set[int]:
        """t1 and t2 may as well be temperatures. A time runs one way, and has no time or quality of its own."""
        header, found = self.header, set()
        about = {*map(titles.timed_name, header.titles), *(quality.qualified(t, self.format) for t in header.titles)}
        for i in range(header.width):
            if any(re.fullmatch(r"t[_ ]?\d+", titles.bare(label)) for label in header.labels(i)):
                steps = np.diff(header.first_numbers(i))
                if titles.key(titles.bare(header.titles[i])) not in about and (
                    (steps >= 0).all() or (steps <= 0).all()
                ):
                    found.add(i)
        return found

    def main_time(self, time: Time, taken: Collection[int], dated: bool = False) -> TimeColumns:
        """The time column as `read_table` takes it. With `dated`, a search prefers stamps with dates to numbers."""
        header = self.header
        if time is False:
            return ()
        if time is True:
            found = (
                header.time_columns(taken, dated or self.surely_tagged) or list(self.named_times(taken).values())[:1]
            )
            others = [0] if header.source.timed else filter(self._is_epoch, range(header.width))
            return tuple(found or [i for i in others if i not in taken][:1])
        found = [header.index(column) for column in ([time] if isinstance(time, str | int) else time)]
        if len(found) != 1 and [header.kinds[i] for i in found] != ["stamp", "stamp"]:
            raise InputError(
                f"{header.path}: time is one column, or a column of dates and one of times of day; got {time}"
            )
        return tuple(found)

    def times(
        self, chosen: Sequence[int], main: TimeColumns, taken: Collection[int], notes: list[str]
    ) -> dict[int, TimeColumns]:
        """The time of each chosen variable: its own if it has one, and otherwise `main`. `taken` hold no row's time."""
        header, found = self.header, dict.fromkeys(chosen, main)
        wide = [i for i in chosen if i < header.width and i not in main]
        stated = self.format.clocks or ("each" if header.source.paired else None)
        if stated == "one" or not wide or not (main or stated):
            return found
        named = {i: self._with_date(j) for i, j in self.named_times([*taken, *wide]).items()}
        clocks = self._clocks({*taken, *wide}, [clock[-1] for clock in named.values()] + list(main))
        unnamed = [clock for clock in clocks if not any(set(clock) & set(own) for own in named.values())]
        shared = bool(unnamed) and main not in named.values()
        if shared and not stated:
            # Beside a common clock, "Pump time" may count running hours.
            alike = header.kinds[main[0]] == "stamp" or len(named) > 1
            doubtful = {i for i, own in named.items() if not alike or header.kinds[own[0]] != header.kinds[main[0]]}
            for i in (i for i in wide if i in doubtful):
                notes.append(self._unused_time(named[i], i))
            named = {i: own for i, own in named.items() if i not in doubtful}
        names = {titles.key(re.sub(r"[\W_]*\d+$|[ _][a-zA-Z]$", "", header.titles[clock[-1]])) for clock in unnamed}
        repeated = len(unnamed) > 1 and len(names - {"column"}) <= 1
        positional = stated or repeated or not shared
        valued = [i for i in range(header.width) if header.kinds[i] == "number" and not self.is_time(i)]
        valued = [i for i in valued if quality.qualified(header.titles[i], self.format) is None] or wide
        follows = len(clocks) > 1 and valued[0] < clocks[0][0] and valued[-1] < clocks[-1][0]
        for i in wide:
            before = [clock for clock in (unnamed if shared and not stated else clocks) if clock[0] < i]
            after = [clock for clock in clocks if clock[0] > i]
            if i in named:
                found[i] = named[i]
            elif positional and len(clocks) > 1:
                nearest = after[0] if after and (follows or not before) else before[-1] if before else main
                found[i] = main if set(nearest) & set(main) else nearest
            elif before and before[-1][0] > max(main) and not set(before[-1]) & set(main):
                notes.append(self._unused_time(before[-1], i))
        if len(own := set(found.values())) > 1 or own != {main}:
            pairs = [f"{header.titles[i]!r} at {self._called(found[i])}" for i in wide]
            notes.append(f"Columns have their own times: {', '.join(pairs[:6])}{', ...' * (len(pairs) > 6)}.")
        return found

    def qualities(self, chosen: Collection[int]) -> dict[int, list[tuple[int, bool]]]:
        """For each of the `chosen` columns of values: its quality columns, and whether each is surely about it."""
        header = self.header
        if self.format.quality == "none":
            return {}
        free = [i for i in range(header.width) if i not in chosen and i != self.tag and not self.is_time(i)]
        names = {i: name for i in free if (name := self._judged(i)) is not None}
        if self.value in chosen and self.tag is not None and not names:
            names = {i: "" for i in free if self._holds_verdicts(i)}
        general = [i for i, name in names.items() if not name or (name.isdecimal() and name not in self._owners)]
        # One that stands after some values is about those, and one before them all is about what follows.
        valued = [*chosen, *(i for i in free if i not in names and header.kinds[i] == "number")]
        leading = general and general[0] < min(valued, default=0)
        found = {}
        for i in chosen:
            own = [(j, True) for j, name in names.items() if self._owner(name, j) == i]
            near = [j for j in general if j < i][-1:] if leading else [j for j in general if j > i][:1]
            if i == self.value:
                own += [(j, True) for j in general]
            elif near and not own and not any(map(self.is_time, range(i + 1, near[0] - 1))):
                own = [(near[0], False)]
            found[i] = own
        return found

    def _judged(self, index: int) -> str | None:
        """The key of the name that a quality column is about, "" if it names none, and None for another column."""
        header = self.header
        for label in header.labels(index):
            if (name := quality.qualified(label, self.format)) is not None:
                return name
        title = header.titles[index]
        if not quality.holds_verdicts(title, (row[index] for row in header.sample)):
            return None
        # Whatever the word for quality is, it stands first or last.
        rests = [titles.key(re.sub(word, "", title)) for word in (r"[\W_]+[^\W_]+$", r"^[^\W_]+[\W_]+")]
        named = [rest for rest in rests if rest in self._owners and rest != titles.key(title)]
        return named[0] if named else "" if rests[0] == titles.key(title) else None

    def _long(self) -> tuple[int | None, int | None, bool]:
        """The columns of tags and of values, and whether the titles or the settings leave no doubt about them."""
        header, format = self.header, self.format
        # A setting for all files may be meant for another.
        tag, value = (None if column is None else header.locate(column) for column in (format.tags, format.values))
        others = [i for i in range(header.width) if not self.is_time(i) and i not in (tag, value)]
        others = [i for i in others if quality.qualified(header.titles[i], format) is None]
        stated = tag is not None
        tag, value = (self._titled(word) if i is None else i for i, word in ((tag, _TAG), (value, _VALUE)))
        sure = stated or (tag is not None and value is not None and header.kinds[tag] != "missing")
        texts = [i for i in others if header.kinds[i] == "text" and i != value and not self._holds_verdicts(i)]
        numbers = [i for i in others if header.kinds[i] == "number" and i != tag]
        if texts and not stated and (tag is None or header.kinds[tag] != "text"):
            named = [i for i in texts if _TAG.fullmatch(titles.key(header.titles[i]))]
            tag = named[0] if named else texts[0] if tag is None else tag
        value = numbers[0] if value is None and len(numbers) == 1 else value
        if stated and value is None:
            raise InputError(f"{header.path}: say which column holds the values, with {setting('values', 'COLUMN')}")
        if tag is None or value is None or tag == value:
            return None, None, False
        return tag, value, sure

    def _titled(self, words: re.Pattern[str]) -> int | None:
        found = [i for i, title in enumerate(self.header.titles) if words.fullmatch(titles.key(titles.bare(title)))]
        numeric = [i for i in found if words is _VALUE and self.header.kinds[i] == "number"]
        return next(iter(numeric or found), None)

    def _holds_verdicts(self, index: int) -> bool:
        cells = [str(row[index]) for row in self.header.sample if str(row[index]).strip()]
        return 2 * sum(kind(cell) == "text" and quality.is_verdict(cell) for cell in cells) > len(cells)

    @cached_property
    def _owners(self) -> dict[str, list[int]]:
        """Columns of values by the key of their title, without a unit and without a word such as "value"."""
        whole, short = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
        for i, title in enumerate(self.header.titles):
            if not self.is_time(i):
                whole[titles.key(titles.bare(title))].append(i)
                short[titles.valued_name(title)].append(i)
        return {key: columns for key, columns in (short | whole).items() if key}

    def _owner(self, name: str, index: int) -> int | None:
        """The column with the key `name` that column `index` is about: of P and p the one it spells, or the nearest."""
        own = self.header.titles
        words = re.split(r"[\W_]+", own[index])
        others = (i for i in self._owners.get(name, ()) if i != index)
        return min(others, key=lambda i: (titles.bare(own[i]) not in words, abs(index - i), i), default=None)

    def named_times(self, taken: Collection[int]) -> dict[int, int]:
        """For each column NAME, its column "NAME time"."""
        header = self.header
        free = [j for j in range(header.width) if j not in taken and header.kinds[j] != "text"]
        return {i: j for j in free if (i := self._owner(titles.timed_name(header.titles[j]), j)) is not None}

    def _is_epoch(self, index: int) -> bool:
        header = self.header
        return bool(_EPOCH.search(header.titles[index]) and epoch_unit(header.first_numbers(index)))

    def _may_be_time(self, index: int) -> bool:
        header = self.header
        if self.is_time(index) or self._is_epoch(index):
            return True
        return "time" in header.titles[index].casefold() and header.kinds[index] == "number" and header.rises(index)

    def _with_date(self, index: int) -> TimeColumns:
        """A column of times of day, with the dates beside it; or the other way round."""
        for date, clock in ((index - 1, index), (index, index + 1)):
            if date >= 0 and clock < self.header.width and self.header.are_date_and_clock(date, clock):
                return date, clock
        return (index,)

    def _clocks(self, taken: Collection[int], known: Collection[int]) -> list[TimeColumns]:
        """The time columns, from left to right. Of several side by side, one stands for all."""
        timed = [i for i in range(self.header.width) if i in known or (i not in taken and self._may_be_time(i))]
        runs = [[timed[0]]] if timed else []
        for before, i in pairwise(timed):
            runs[-1:] = [[*runs[-1], i]] if i == before + 1 else [runs[-1], [i]]
        return [self._with_date(next((i for i in run if i in known), run[0])) for run in runs]

    def _called(self, clock: TimeColumns) -> str:
        title = self.header.titles[clock[-1]]
        return repr(title) if self.header.has_own_title(clock[-1]) else f"column {clock[-1] + 1}"

    def _unused_time(self, clock: TimeColumns, index: int) -> str:
        return (
            f"The times in {self._called(clock)} were not used. If they are those of {self.header.titles[index]!r}, "
            f"say so with {setting('clocks', 'each')}."
        )
