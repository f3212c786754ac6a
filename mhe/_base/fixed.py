"""Attributes that look as if they could be set, and say what to do instead."""

from typing import Any, NoReturn


class Fixed:
    def __init__(self, advice: str) -> None:
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> "Fixed":
        if instance is None:
            return self
        raise AttributeError(f"{type(instance).__name__} has no attribute {self._name!r}")

    def __set__(self, instance: Any, value: Any) -> NoReturn:
        advice = self._advice.format(kind=type(instance).__name__, name=self._name)
        raise AttributeError(f"{self._name} cannot be assigned; {advice}")
