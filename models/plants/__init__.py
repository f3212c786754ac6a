"""Built-in processes. Each module has a `build()` that returns a `Model`."""

import pkgutil
from importlib import import_module
from typing import Any

from mhe._base.errors import unknown_name
from mhe.models.model import Model


def names() -> list[str]:
    """The names that `load` and a configuration's `model` accept."""
    found = (module.name for module in pkgutil.iter_modules(__path__))
    return sorted(name.replace("_", "-") for name in found if not name.startswith("_"))


def load(name: str, **options: Any) -> Model:
    """A built-in plant by name; `options` go to its `build`."""
    if name.replace("_", "-") not in names():
        raise unknown_name("plant", name, names())
    return import_module(f"{__name__}.{name.replace('-', '_')}").build(**options)
