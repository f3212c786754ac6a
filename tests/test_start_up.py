"""What a new process loads, and that names which load on first use behave like any other."""

import ast
import json
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import mhe

UNWANTED = {
    *("pandas", "matplotlib", "sklearn", "typer", "rich", "tomlkit", "openpyxl", "distributed"),
    *(f"scipy.{name}" for name in ("stats", "optimize", "signal", "special", "integrate", "interpolate")),
    *(f"mhe.{name}" for name in ("diagnostics", "identification", "tuning", "files", "reports", "networks")),
}
STAGES = {
    "import": "import mhe",
    "model": "model = mhe.Model.linear(0.9); tuning = dict(x0=0, P0=mhe.sd(1), Q=1, R=1)",
    "names": "mhe.MHE, mhe.EKF",
    "built": "model = model.replace(bounds={model.states[0]: (0, 1)}); estimator = mhe.MHE(model, horizon=1, **tuning)",
    "run": "estimator.run([0.5, 2, -1, 0.3]); estimator.update(0.4, t=2)",
    "paths": "mhe.filters.unscented.UKF, mhe.solvers.Kernel, mhe.models.discretization.Discretization, mhe.losses.Loss",
    "ensemble built": "estimator = mhe.EnKF(model, samples=50, bounds=True, **{**tuning, 'x0': 0.5, 'P0': 1e-6})",
    "ensemble run": "estimator.run([0.5, 2, -1, 0.3])",
}


@pytest.fixture(scope="module")
def loaded():
    """The modules that one new process holds after each of the `STAGES`."""
    script = "import json, sys\n" + "".join(
        f"{code}\nprint(json.dumps(list(sys.modules)))\n" for code in STAGES.values()
    )
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    return {stage: set(json.loads(line)) for stage, line in zip(STAGES, lines, strict=True)}


def test_a_model_needs_no_scipy(loaded):
    assert loaded["model"] & {"scipy", "mhe.estimator", *UNWANTED} == set()


def test_an_estimator_loads_only_what_it_needs(loaded):
    assert "scipy.linalg" in loaded["run"]
    assert loaded["run"] & UNWANTED == set()


def test_no_sample_waits_for_an_import(loaded):
    assert loaded["run"] == loaded["built"]
    assert loaded["ensemble run"] == loaded["ensemble built"]


def test_type_checkers_see_the_very_names_that_load():
    tree = ast.parse(Path(mhe.__file__).read_text(encoding="utf-8"))
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    stated = {alias.name: node.module for node in imports for alias in node.names}
    starred = {}
    exec("from mhe import *", starred)
    for name in dir(mhe):
        thing = getattr(import_module(stated[name]), name)
        assert starred[name] is thing is pickle.loads(pickle.dumps(getattr(mhe, name)))


@pytest.mark.parametrize("package", ["mhe", "mhe.filters"])
@pytest.mark.parametrize("name", ["tests", "absent", "kalman.EKF"])
def test_other_names_are_no_attributes(package, name):
    assert not hasattr(import_module(package), name)
