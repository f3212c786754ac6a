"""The checked sections of a configuration that describe a model's variables."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from mhe._base import checks
from mhe._base.errors import InputError, unknown_name
from mhe.models.model import Model

Entries: TypeAlias = dict[str, dict[str, Any]]

KEYS = {
    "states": ("x0", "sd0", "noise", "diffusion", "min", "max", "unit"),
    "algebraics": ("guess", "min", "max", "unit"),
    "outputs": ("sd", "sd_column", "period", "loss", "bias", "wander", "sample_time", "unit"),
    "inputs": ("value", "noise", "disturbance", "wander", "unit"),
    "parameters": ("value", "sd0", "drift", "loss", "noise", "wander", "min", "max", "unit"),
    "derived": ("unit",),
}
_OFFSET_KEYS = ("value", "sd0", "drift", "loss", "min", "max")
_NOISE_KEYS = ("sd", "loss", "min", "max")
_SPREADS = ("sd0", "noise", "diffusion", "drift")
EVERY = "*"


def table(where: str, value: Any, known: Iterable[str] | None = None) -> dict[str, Any]:
    """A TOML table whose keys are all `known`."""
    if not isinstance(value, dict):
        raise InputError(f"{where}: expected a table of key = value, got {value!r:.80}")
    names = list(value if known is None else known)
    for key in value.keys() - names:
        raise unknown_name(where, key, names)
    return value


def column(where: str, value: Any) -> Any:
    if isinstance(value, bool) or not (value.strip() if isinstance(value, str) else isinstance(value, int)):
        raise InputError(f"{where}: expected a column's title or its position from 1, got {value!r:.80}")
    return value


def entries(section: str, given: Any, model: Model) -> Entries:
    """An entry for each of the model's names in `section`, with the keys of "*" wherever it has none of its own."""
    names: Sequence[str] = getattr(model, section)
    given = table(f"[{section}]", given, [*names, *([EVERY] if isinstance(given, dict) and EVERY in given else [])])
    checked = {}
    for name, entry in given.items():
        short = "value" in KEYS[section] and not isinstance(entry, dict)
        checked[name] = _entry(f"{section}.{name}", {"value": entry} if short else entry, KEYS[section], model)
    merged = {name: checked.get(EVERY, {}) | checked.get(name, {}) for name in names}
    for name, entry in merged.items():
        if section == "parameters" and "loss" in entry and not entry.get("drift"):
            raise InputError(f"{section}.{name}: a loss acts on the drift, so give that too")
        if entry.get("drift") and "sd0" not in entry:
            raise InputError(f"{section}.{name}: drift needs sd0, since only then is {name} estimated")
    return merged


def require(section: str, given: Entries, key: str, meaning: str) -> list[Any]:
    """Every entry's `key`."""
    absent = [name for name, entry in given.items() if key not in entry]
    if absent:
        listed = ", ".join(absent[:8]) + (", ..." if len(absent) > 8 else "")
        raise InputError(f"[{section}]: no {key} ({meaning}) for {listed}; add it, as in {absent[0]} = {{ {key} = 1 }}")
    return [entry[key] for entry in given.values()]


def limits(where: str, entry: Mapping[str, Any], usual: tuple[float, float] | None = None) -> tuple[float, float]:
    """An entry's `min` and `max`; one that it leaves out is the `usual` one."""
    lower, upper = usual or (-math.inf, math.inf)
    return checks.interval(where, (entry.get("min", lower), entry.get("max", upper)))


def _noise(where: str, given: Any, model: Model) -> dict[str, Any]:
    """Of an input or a parameter. A number is short for its sd."""
    entry = _entry(where, given if isinstance(given, dict) else {"sd": given}, _NOISE_KEYS, model)
    if "sd" not in entry:
        raise InputError(f"{where}: no sd; add it, as in noise = {{ sd = 0.1 }}")
    return entry


def _entry(where: str, given: Any, keys: Sequence[str], model: Model) -> dict[str, Any]:
    entry = dict(table(where, given, keys))
    for key, value in entry.items():
        place = f"{where}.{key}"
        if key in ("bias", "disturbance"):
            entry[key] = _entry(place, value, _OFFSET_KEYS, model)
            if "sd0" not in entry[key]:
                raise InputError(f"{place}: no sd0 (how large it may be); add it, as in {key} = {{ sd0 = 1 }}")
        elif key == "wander":
            table(place, value, ("sd", "time"))
        elif key == "noise" and "value" in keys:
            entry[key] = _noise(place, value, model)
        elif key in ("sample_time", "sd_column"):
            column(place, value)
        elif key == "unit":
            if not isinstance(value, str):
                raise InputError(f'{place}: expected text, such as "g/L", got {value!r:.80}')
        elif key in ("x0", "value") and isinstance(value, str | list) and "sd0" in keys:
            entry[key] = _readings(place, value, model)
        elif key != "loss" and not (key in ("min", "max") and value in (math.inf, -math.inf)):
            least = 0 if key in _SPREADS else -math.inf
            entry[key] = checks.scalar(place, value, minimum=least, above=0 if key in ("sd", "period") else -math.inf)
            if key in (*_SPREADS, "sd") and entry[key] > 1e150:
                raise InputError(f"{place}: expected a standard deviation below 1e150, got {value:g}")
    return entry


def _readings(where: str, value: Any, model: Model) -> list[str]:
    """The outputs and inputs whose first values in the log are averaged."""
    names, known = value if isinstance(value, list) else [value], model.outputs + model.inputs
    for name in names or [""]:
        if name not in known:
            raise unknown_name(f"{where} (a number without quotes, or the name of a first reading)", name, known)
    return names
