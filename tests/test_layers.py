"""The package's layout. The order of the layers is stated in .importlinter."""

import ast
import pkgutil
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import mhe
from mhe._base.moved import MOVED

RELEASED = {
    "mhe.comparison": "Comparison",
    "mhe.constraints": "Constraint",
    "mhe.losses": "Huber",
    "mhe.reduction": "Reduction",
    "mhe.report": "Report",
    "mhe.scoring": "score",
    "mhe.study": "Study",
    "mhe.threads": "one_thread",
}


def sources():
    """The text of every module, by its name in an installed copy."""
    folders = {"mhe": Path(mhe.__file__).parent}
    for name in ("models", "solvers", "arrival_cost", "case_studies"):
        folders[f"mhe.{name}"] = Path(import_module(f"mhe.{name}").__file__).parent
    found = {}
    for package, folder in folders.items():
        for path in folder.rglob("*.py"):
            name = ".".join([package, *path.relative_to(folder).with_suffix("").parts])
            found[name.removesuffix(".__init__")] = path.read_text(encoding="utf-8")
    return found


@cache
def imports(text):
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]


def imported(text, modules):
    """Which of `modules` a source imports: at its top, in a function or for types alone."""
    found = set()
    for node in imports(text):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        else:
            assert not node.level, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules else node.module for name in names}
    return found & set(modules)


def require_no_cycle(modules):
    TopologicalSorter({name: imported(text, modules) for name, text in modules.items()}).prepare()


def test_no_modules_import_each_other():
    modules = sources()
    assert {"mhe.models.model", "mhe.solvers.rti", "mhe.arrival_cost", "mhe.case_studies.cstr"} < set(modules)
    require_no_cycle(modules)


def test_a_cycle_through_a_function_and_a_package_is_found():
    modules = sources()
    modules["mhe.solvers.rti"] += "\ndef hidden():\n    from mhe.solvers import SQP\n"
    with pytest.raises(CycleError):
        require_no_cycle(modules)


def test_the_top_of_the_package_holds_only_estimators():
    found = {module.name for module in pkgutil.iter_modules([str(Path(mhe.__file__).parent)]) if not module.ispkg}
    assert found == {"__main__", "changes", "direct", "estimator", "full_information", "moving_horizon", "stages"}


@pytest.mark.parametrize(("path", "name"), RELEASED.items())
def test_released_paths_still_import(path, name):
    assert hasattr(import_module(path), name)


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_gives_the_very_module(old, new):
    assert getattr(mhe, old.removeprefix("mhe.")) is import_module(old) is import_module(new)


def test_every_public_name_resolves():
    assert all(getattr(mhe, name).__name__ == name for name in mhe.__all__)
