"""Keep the import paths of released modules that have since moved."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    **{
        f"mhe.{name}": f"mhe._base.{name}"
        for name in ("checks", "errors", "losses", "noise", "plots", "priors", "results", "threads")
    },
    "mhe.comparison": "mhe.diagnostics.comparison",
    "mhe.constraints": "mhe._window.constraints",
    "mhe.reduction": "mhe.identification.reduction",
    "mhe.report": "mhe.reports.page",
    "mhe.scoring": "mhe.diagnostics.scoring",
    "mhe.study": "mhe.reports.study",
}


class Forwarder:
    """An import hook that answers an old path with the very module at the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
