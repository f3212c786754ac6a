"""Let `package.module` work as an attribute, although the package imports none of its modules."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def on_demand(package: str) -> Callable[[str], ModuleType]:
    """A `__getattr__` for the package of that name."""

    def submodule(name: str) -> ModuleType:
        if name.startswith("_") or not name.isidentifier() or find_spec(f"{package}.{name}") is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return import_module(f"{package}.{name}")

    return submodule
