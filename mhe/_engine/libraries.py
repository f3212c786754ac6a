"""Put the C sources together with the sizes and thresholds that Python states, and load them."""

import ctypes
import re
from functools import cache
from pathlib import Path
from types import ModuleType

from mhe._engine import compiler, structures


def thresholds(*modules: ModuleType) -> dict[str, float]:
    """The numbers that the modules name in capitals."""
    members = (item for module in modules for item in vars(module).items())
    return {name: value for name, value in members if name.isupper() and type(value) in (int, float)}


def load(name: str, level: str = "-O2", /, **constants: float) -> ctypes.CDLL | None:
    """The file `name` of this folder, with `constants` as macros. None without a working compiler."""
    text, words = _text(name)
    used = {key: value if isinstance(value, float) else int(value) for key, value in constants.items() if key in words}
    macros = "".join(f"#define {key} {value!r}\n" for key, value in sorted(used.items()))
    return compiler.load_source(macros + text, level, structures.check_layout)


@cache
def _text(name: str) -> tuple[str, set[str]]:
    """The whole source, and the words in it that could be macros."""
    text = _expanded(name) + structures.layout_source()
    return text, set(re.findall(r"\b[A-Z_]+\b", text))


def _expanded(name: str) -> str:
    """The file's text with its local includes in place, so that the cache's key covers them."""
    text = Path(__file__).with_name(name).read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: _expanded(match[1]), text)
