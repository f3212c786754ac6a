"""One time scale for all the clocks of a run, whether they give stamps, times of day or elapsed times."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.format import DATE_ORDERS, FIRST, SECONDS, Format, setting
from mhe.files.header import Header
from mhe.files.stamps import DAY, EPOCHS, Stamps, epoch_unit, spelt
from mhe.files.timeline import ZONE, Clock, nearest_days, other_orders


@dataclass
class _Dial:
    """How to read a clock: its time x is `base + rate * x` seconds. A `rate` of None leaves numbers as they are."""

    name: str
    format: Format
    clock: Clock
    kind: str
    zoned: bool
    rate: float | None = 1.0
    base: float = 0.0

    @classmethod
    def of(cls, name: str, format: Format, clock: Clock) -> "_Dial":
        return cls(name, format, clock, clock.kind, clock.zoned, 1.0 if clock.kind in ("dated", "undated") else None)

    @property
    def span(self) -> tuple[float, float]:
        first, last = (self.base + (self.rate or 1) * float(x) for x in self.clock.t[[0, -1]])
        return first, last


class Scale:
    """The run's time, on which `moved(clock)` gives each of `clocks`.

    With stamps it counts `unit` from the stamp `origin`; numbers stay as they are unless their unit must change, and
    `unit` is "" where unknown. `start` and `end` are the chosen range on it. Only the `leading` clocks decide where it
    begins. `dt` is the spacing of rows without a time, and tells epoch numbers from others; 0 stands for "not known
    yet", and None keeps numbers as they are.
    """

    def __init__(
        self,
        clocks: Mapping[Clock, Header],
        leading: Collection[Clock],
        format: Format,
        dt: float | None,
        notes: list[str],
    ) -> None:
        self._format, self._dt, self._notes = format, dt, notes
        self._dials = {c: _Dial.of(str(header.path), header.format, c) for c, header in clocks.items() if len(c.t)}
        self._leading = [dial for clock, dial in self._dials.items() if clock in leading]
        if not self._leading:
            raise InputError(f"{next(iter(clocks.values())).path}: no row has a time")
        self._moments = {key: _moment(key, getattr(format, key), format) for key in ("zero", "start", "end")}
        self._guessed, self._origin = "", 0.0
        self._read_epochs()
        self.unit = self._common_unit()
        self._seconds = SECONDS[self.unit or "s"]
        if self._moments["zero"] or any(
            d.kind == "dated" or d.format.zero not in (None, FIRST) for d in self._dials.values()
        ):
            self._read_dates()
        else:
            self._read_elapsed()
        self.start, self.end = self._bound("start", -np.inf, -np.inf), np.inf
        self.end = self._bound("end", np.inf, self.start)
        if self.start > self.end:
            raise InputError(f"the start, {format.start}, lies after the end, {format.end}")

    @property
    def stamped(self) -> bool:
        return self.kind in ("dated", "undated")

    @property
    def origin(self) -> str | None:
        first = min(self._leading, key=lambda dial: dial.span[0])
        own = self.moved(first.clock)
        stamps = own.stamps if own.stamps and own.t[0] == 0 else self.stamps(np.zeros(1))
        return stamps[0] if stamps else None

    def converted(self, clock: Clock, times: Array) -> Array:
        """`times`, as `clock` gives them, on this scale."""
        dial = self._dials.get(clock)
        if dial is None:
            return times
        if dial.rate is None:
            return times * ((self._dt or 1.0) if dial.kind == "none" else 1.0) + (dial.format.shift or 0.0)
        return np.round(dial.rate * times + (dial.base - self._origin), 6) / self._seconds

    def moved(self, clock: Clock) -> Clock:
        dial = self._dials.get(clock)
        spelt_right = dial and dial.kind == clock.kind == self.kind and not dial.format.shift
        until = float(self.converted(clock, np.array(clock.until)))
        return replace(
            clock, t=self.converted(clock, clock.t), until=until, stamps=clock.stamps if spelt_right else None
        )

    def stamps(self, t: Array) -> list[str] | None:
        """The stamps of times on this scale, as ISO 8601 spells them."""
        if not self.stamped:
            return None
        if self._guessed:
            self._say(self._guessed)
        zones = [dial.format.timezone for dial in self._leading if dial.format.timezone]
        zone = (self._format.timezone or [*zones, "UTC"][0]) if self._leading[0].zoned else None
        stamps = spelt(self._origin + t * self._seconds, zone)
        return stamps if self.kind == "dated" else [stamp[11:] for stamp in stamps]

    def shown(self, t: float) -> str:
        return (self.stamps(np.array([t])) or [f"{t:.10g}"])[0]

    def _read_epochs(self) -> None:
        """Numbers that count from 1970 become stamps, unless the model may well be using them as they are."""
        units = {clock: epoch_unit(clock.t) for clock, dial in self._dials.items() if dial.kind == "number"}
        dials, wanted = self._dials, self._format.time_unit

        def plain(clock: Clock, unit: str) -> bool:
            if wanted or self._dt is None or unit == "s":
                return wanted in (None, unit)
            # Is dt nearer to the spacing as it is, or to the spacing in seconds?
            return bool(self._dt) and clock.step * EPOCHS[unit] ** 0.5 < self._dt

        for clock in (clock for clock, unit in units.items() if not unit and dials[clock].format.dates == "epoch"):
            raise InputError(
                f"{dials[clock].name}: the time {clock.t[0]:.15g} does not count s, ms, µs or ns from 1970 to a date "
                "between 2000 and 2040; give its unit with elapsed, and 1970-01-01 as zero"
            )
        stated = [clock for clock in units if dials[clock].format.dates == "epoch"]
        likely = {c: u for c, u in units.items() if u and (c in stated or not dials[c].format.elapsed)}
        dated = any(dial.kind == "dated" for dial in (*dials.values(), *filter(None, self._moments.values())))
        if dated or stated or len(set(likely.values())) > 1 or not all(plain(*each) for each in likely.items()):
            for clock, unit in likely.items():
                dial = dials[clock]
                dial.kind, dial.zoned, dial.rate = "dated", True, EPOCHS[unit]
                if clock not in stated:
                    self._say(f"The times in {dial.name} were read as {unit} since 1970, in UTC.")

    def _common_unit(self) -> str:
        """The scale's unit. Numbers whose own unit is known and is another are set to be converted."""
        dials = self._dials.values()
        numbers = [dial for dial in dials if dial.kind == "number"]
        own = {dial.format.elapsed or dial.clock.unit: dial.name for dial in numbers}
        own.pop("", None)
        unit = self._format.time_unit
        stamped = any(dial.kind in ("dated", "undated") for dial in self._leading)
        if not unit and len(own) > 1 and not stamped:
            (first, one), (second, other), *_ = own.items()
            raise InputError(
                f"{one} counts its time in {first} and {other} in {second}; give the model's unit with "
                + setting("time_unit", first)
            )
        if not unit:
            unit = "s" if stamped or any(dial.format.elapsed for dial in numbers) else next(iter(own), "")
        for dial in numbers:
            counted = dial.format.elapsed or dial.clock.unit
            if counted and counted != unit:
                dial.rate = SECONDS[counted]
                self._say(f"The times in {dial.name} were turned from {counted} into {unit}.")
        return unit

    def _read_elapsed(self) -> None:
        """No clock has dates."""
        dials = list(self._dials.values())
        undated = [dial for dial in dials if dial.kind == "undated"]
        self.kind = "undated" if len(undated) == len(dials) else "none" if dials[0].kind == "none" else "number"
        for dial in dials:
            if self.kind == "undated":
                dial.base = nearest_days(dial.span, self._leading[0].span)
            if dial.base:
                self._say(f"The times in {dial.name} have no date, and were taken to be of the nearest day.")
            if dial.rate is not None:
                dial.base += (dial.format.shift or 0.0) * self._seconds
        if self.kind == "undated":
            self._origin = min(dial.span[0] for dial in self._leading)
        elif len({dial.name for dial in dials}) > 1:
            self._say("The files give elapsed times, which were taken to count from one moment and in one unit.")

    def _read_dates(self) -> None:
        self.kind, dials = "dated", list(self._dials.values())
        if dials[0].kind == "none":
            raise InputError(f"{dials[0].name}: zero needs a time column, and none was found")
        dated = [dial for dial in dials if dial.kind == "dated"]
        elapsed = [dial for dial in dials if dial.kind != "dated"]
        for dial in (dial for dial in elapsed if dial.format.zero is None or (dial.format.zero == FIRST and not dated)):
            other = next((other.name for other in dials if other.kind == "dated" or other.format.zero), "another")
            midnight = ", and times of day count from midnight" if dial.kind == "undated" else ""
            raise InputError(
                f"{dial.name} gives {'elapsed times' if dial.kind == 'number' else 'times without a date'}, and "
                f"{other} gives dates. Say when its clock read 0 with {setting('zero', repr('2024-05-14 00:00'))}; "
                f"'{FIRST}' stands for the first stamp of the others{midnight}"
            )
        zeros = [_moment("zero", dial.format.zero, dial.format) for dial in elapsed]
        moments = [moment for moment in (*zeros, *self._moments.values()) if moment]
        for moment in (m for m in (*zeros, self._moments["zero"]) if m and m.kind != "dated"):
            raise InputError(f"{moment.name} has no date; give one, as in 2024-05-14 08:00")
        moments = [moment for moment in moments if moment.kind == "dated"]
        self._check_zones(dated + moments)
        self._choose_order(dated, moments)
        for dial in dated:
            dial.base += (dial.format.shift or 0.0) * self._seconds
        first = min((dial.span[0] for dial in [d for d in dated if d in self._leading] or dated), default=0.0)
        for dial, zero in zip(elapsed, zeros, strict=True):
            if dial.rate is None and not (dial.format.elapsed or dial.clock.unit):
                advice = setting("elapsed", "min")
                self._say(f"The times in {dial.name} were taken to be in {self.unit or 's'}; if not, use {advice}.")
            dial.rate, dial.zoned = dial.rate or self._seconds, (dated + moments)[0].zoned
            dial.base = (zero.span[0] if zero else first) + (dial.format.shift or 0.0) * self._seconds
        zero = self._moments["zero"]
        self._origin = zero.span[0] if zero else min(dial.span[0] for dial in self._leading)
        self.unit = self.unit or "s"

    def _check_zones(self, dials: list[_Dial]) -> None:
        zoned, bare = ([dial.name for dial in dials if dial.zoned == wanted] for wanted in (True, False))
        if zoned and bare:
            raise InputError(
                f"the time in {zoned[0]} is tied to UTC, but that in {bare[0]} has no zone; give it with {ZONE}"
            )

    def _choose_order(self, dated: list[_Dial], moments: list[_Dial]) -> None:
        """Settle dates such as 01/02/2024, which each file could leave open on its own, by the other clocks."""
        dials = dated + moments
        unsure = [dial for dial in dials if dial.clock.orders]
        if not unsure:
            return
        orders = [order for order in DATE_ORDERS if all(order in dial.clock.orders for dial in unsure)]
        shifts = {order: np.array([dial.clock.orders.get(order, 0.0) for dial in dials]) for order in orders}
        matters = len({tuple(shift - shift[0]) for shift in shifts.values()}) != 1
        if matters:
            spans = np.array([dial.span for dial in dials])
            orders = [order for order in orders if _together(spans + shifts[order][:, None])]
            if len(orders) != 1:
                raise InputError(
                    f"{unsure[0].name}: the dates may be {' or '.join(unsure[0].clock.orders)}; say which with "
                    + setting("dates", "day-first")
                )
        for dial, shift in zip(dials, shifts[orders[0]], strict=True):
            dial.base += float(shift)
        self._guessed = f"The dates in {unsure[0].name} were taken as {orders[0]}; --dates can say otherwise."
        if matters:
            self._say(self._guessed)

    def _bound(self, key: str, default: float, after: float) -> float:
        given, moment = getattr(self._format, key), self._moments[key]
        if moment is None:
            return default if given is None else float(given)
        if not self.stamped or (moment.kind == "dated" and self.kind != "dated"):
            wanted = "a time of day" if self.stamped else "a number"
            raise InputError(f"{key}: the log's times have no dates, so expected {wanted}, got {given!r}")
        seconds = moment.span[0]
        if key == "end" and ":" not in given and "%H" not in (self._format.dates or ""):
            seconds += DAY - 1e-3  # a date alone stands for its whole day
        if moment.kind == "undated":
            if self._leading[0].zoned:
                raise InputError(f"{key}: the log's times have a zone, so give the date too, as in 2024-05-14 {given}")
            # The first day on which that time falls in the log, or else comes nearest to it.
            first = max(min(dial.span[0] for dial in self._leading), self._origin + after * self._seconds)
            last = max(dial.span[1] for dial in self._leading)
            days = [seconds + DAY * (first // DAY + i) for i in (-1, 0, 1)]
            days = [day for day in days if day >= first or after == -np.inf]
            seconds = min(days, key=lambda day: max(first - day, day - last, 0))
        return round(seconds - self._origin, 6) / self._seconds

    def _say(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)


def _together(spans: Sequence[Sequence[float]] | Array) -> bool:
    """Whether the spans of time leave no gap that is longer than a day and than the longest of them."""
    ordered = np.array(sorted(map(tuple, spans)))
    gaps = ordered[1:, 0] - np.maximum.accumulate(ordered[:-1, 1])
    return bool((gaps <= max(DAY, np.ptp(ordered, axis=1).max())).all())


def _moment(key: str, given: object, format: Format) -> _Dial | None:
    """A setting that is a stamp, as a clock with one row."""
    if not isinstance(given, str) or given == FIRST:
        return None
    iso = re.match(r"\s*(\d{4}-\d\d-\d\d|\d+:\d\d)", given)
    try:
        stamps = Stamps([given], lambda _: key, replace(format, dates=None) if iso else format)
    except InputError as error:
        wanted = repr(FIRST) if key == "zero" else "a number"
        raise InputError(f"{key}: expected {wanted} or a stamp such as 2024-05-14 08:00, got {given!r:.60}") from error
    if not stamps.present[0]:
        raise InputError(f"{key}: expected a number or a time stamp, got {given!r}")
    # A year of two digits is taken to come last.
    orders = [order for order in stamps.days if order != "year-first"] or list(stamps.days)
    t = stamps.instants(orders[0] if orders else None)
    zoned = not np.isnan(stamps.offset[0]) or bool(orders and format.timezone)
    clock = Clock(
        t, np.zeros(1, dtype=int), "dated" if orders else "undated", None, zoned, "", other_orders(stamps, orders)
    )
    return _Dial.of(f"{key} = {given!r}", format, clock)
