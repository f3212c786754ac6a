"""Time phases on request, at no cost to those who do not ask."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from mhe._base.checks import Array


class Stopwatch:
    def __init__(self) -> None:
        self._seconds: dict[str, float] = {}
        self._counters: list[tuple[Sequence[str], Array]] = []

    def counters(self, phases: Sequence[str]) -> Array:
        """An array to which compiled code adds the seconds of `phases`."""
        self._seconds |= dict.fromkeys(phases, 0.0)
        self._counters.append((phases, np.zeros(len(phases))))
        return self._counters[-1][1]

    def wrap(self, phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, with its time added to `phase`."""
        seconds = self._seconds
        seconds.setdefault(phase, 0.0)

        def timed(*arguments: Any) -> Any:
            began = perf_counter()
            result = function(*arguments)
            seconds[phase] += perf_counter() - began
            return result

        return timed

    def lap(self) -> dict[str, float]:
        """The seconds by phase since the last lap."""
        seconds = self._seconds.copy()
        self._seconds.update(dict.fromkeys(seconds, 0.0))
        for phases, counted in self._counters:
            for phase, more in zip(phases, counted.tolist(), strict=True):
                seconds[phase] += more
            counted[:] = 0
        return seconds
