"""Time phases on request, at no cost to those who do not ask."""

from collections.abc import Callable
from time import perf_counter
from typing import Any


class Stopwatch:
    def __init__(self) -> None:
        self._seconds: dict[str, float] = {}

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
        return seconds
