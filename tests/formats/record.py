"""Write the files that users keep, and the list of public names, with a release of mhe:

    PYTHONPATH=FOLDER_OF_THE_RELEASE python tests/formats/record.py

They go into a folder named after its version, and are never written again.
"""

import inspect
import io
import os
import re
import shutil
import tarfile
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
from cases import CASES, LINEAR, linear_log, linear_model, make

import mhe
from mhe.cli import main
from mhe.files.config import Config

FOLDER = Path(__file__).with_name(mhe.__version__)
# What the documentation names beside `mhe.__all__`.
DOCUMENTED = {
    "mhe.arrival_cost": ["Departure"],
    "mhe.diagnostics": ["consistency", "observability", "whiteness"],
    "mhe.files.config": ["Config"],
    "mhe.files.tables": ["Format", "read_table"],
    "mhe.identification": ["Identified", "load", "regress"],
    "mhe.learned.network": ["NeuralNetwork"],
    "mhe.losses": ["Loss"],
    "mhe.models.plants": ["load"],
    "mhe.reconciliation": ["Replay"],
}
# Users get these, and never build them.
RETURNED = {"Departure", "Estimate", "History", "Identified", "Loss", "NeuralNetwork"}
MODEL = """import mhe


def build():
    return mhe.Model.linear([[0.9, 0.2], [-0.1, 0.8]], [[0.5], [1]], [[1, 0], [0.5, 1]], [[0], [0.3]])
"""
CONFIGURATION = """model = "plant.py:build"
dt = 1

[estimator]
horizon = 3
solver = "rti"

[states]
x_0 = { x0 = 1, sd0 = 2, noise = 0.5 }
x_1 = { x0 = -1, sd0 = 1, noise = 0.1, min = -50 }

[outputs]
y_0 = { sd = 2 }
y_1 = { sd = 0.3, bias = { sd0 = 0.5 } }
"""


def record_checkpoints():
    """One archive, as the files have much in common."""
    with tarfile.open(FOLDER / "checkpoints.tar.xz", "w:xz") as archive, tempfile.TemporaryDirectory() as scratch:
        for name, case in CASES.items():
            for writer, setting in (("compiled", "1"), ("interpreted", "0")):
                os.environ["MHE_COMPILE"] = setting
                for after, done in case.stops().items():
                    estimator, path = case.build(), Path(scratch, "state")
                    make(estimator, case.calls[:done])
                    estimator.save(path)
                    entry = tarfile.TarInfo(f"{name}.{after}.{writer}")
                    entry.size = path.stat().st_size
                    archive.addfile(entry, io.BytesIO(path.read_bytes()))
    del os.environ["MHE_COMPILE"]


def record_models():
    log = linear_log(600, seed=1)
    mhe.LearnedMHE.fit(linear_model(), [log], hidden=3, horizon=1, **LINEAR).save_network(FOLDER / "network.npz")
    found = mhe.identify(*linear_log(4000, seed=2), order=8, states=2, dt=1, feedthrough=True)
    found.save(FOLDER / "identified.json")


def record_configurations():
    (FOLDER / "plant.py").write_text(MODEL)
    Config(CONFIGURATION, FOLDER / "plain.toml").save(FOLDER / "plain.toml")
    with tempfile.TemporaryDirectory() as scratch:
        y, u = linear_log(2000, seed=3)
        np.savetxt(f"{scratch}/simulated.csv", np.hstack([u, y]), delimiter=",", header="u_0,y_0,y_1", comments="")
        for name in ("plant.py", "plain.toml"):
            shutil.copy(FOLDER / name, scratch)
        if main(["tune", f"{scratch}/plain.toml", f"{scratch}/simulated.csv", "-o", scratch]):
            raise SystemExit("mhe tune failed")
        shutil.copy(f"{scratch}/tuned.toml", FOLDER)


def arguments(function):
    """As in a signature, but without the defaults' values."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name + "=" * (p.default is not p.empty) for p in named]
    by_position = sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in named)
    return f"({', '.join(names[:by_position] + ['*'] * (by_position < len(names)) + names[by_position:])})"


def constructor(thing):
    """Estimators take any arguments in `__new__`, to name a misspelt one."""
    return thing.__init__ if inspect.isclass(thing) and inspect.isfunction(thing.__init__) else thing


def record_names():
    """A member is public if the manual or its class's docstring shows it as code, or the built site has its entry."""
    root, lines = Path(mhe.__file__).parents[1], []
    pages = "".join(page.read_text(encoding="utf-8") for page in (root / "docs").glob("*.md"))
    site = (root / "build" / "site" / "api" / "index.html").read_text(encoding="utf-8")
    entries = set(re.findall(r'<h4 id="[\w.]+\.(\w+)"', site))
    for module, names in {"mhe": mhe.__all__, **DOCUMENTED}.items():
        for name in names:
            thing = getattr(import_module(module), name)
            is_class = inspect.isclass(thing)
            returned = name in RETURNED or (is_class and issubclass(thing, Exception))
            lines.append(f"{module}:{name}{'' if returned else arguments(constructor(thing))}")
            shown = entries | set(re.findall(r"[`.]([A-Za-z]\w*)[`(]", pages + (thing.__doc__ or "")))
            for member in sorted(shown & {*dir(thing), *getattr(thing, "__annotations__", ())}) if is_class else ():
                value = getattr(thing, member, None)
                if inspect.isfunction(value) or inspect.ismethod(value):
                    lines.append(f"{module}:{name}.{member}{arguments(value)}")
                elif not callable(value):
                    lines.append(f"{module}:{name}.{member}")
    (FOLDER / "names.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mhe.EstimationWarning)
    FOLDER.mkdir()
    print(f"recording {Path(mhe.__file__).parent} in {FOLDER}")
    record_models()
    record_checkpoints()
    record_configurations()
    record_names()
