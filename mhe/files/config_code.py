"""What a configuration can name in code: models, estimators, and the objects that hold their options."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

from mhe import arrival_cost, solvers
from mhe._base import losses
from mhe._base.errors import InputError, unknown_name
from mhe.models import discretization, plants
from mhe.models.model import Model

METHODS = {
    "mhe": "MHE",
    "fie": "FIE",
    "kf": "KF",
    "ekf": "EKF",
    "ukf": "UKF",
    "enkf": "EnKF",
    "particle": "ParticleFilter",
    "msumv": "MSUMV",
    "rpe": "RPE",
}
PARTS: dict[str, Mapping[str, Any]] = {
    "solver": solvers.PRESETS,
    "background": solvers.PRESETS,
    "arrival": arrival_cost.PRESETS,
    "discretization": discretization.PRESETS,
    "loss": losses.PRESETS,
}
_PLANT_FILES = {"battery": ("ocv",)}


def keyword(where: str, value: Any, known: Mapping[str, Any]) -> str:
    """One of `known`, in any case."""
    word = str(value).strip().lower().replace("_", "-")
    if word not in known:
        raise unknown_name(where, value, known)
    return word


def estimator_class(method: str) -> Any:
    return getattr(import_module("mhe"), METHODS[method])


def arguments_of(maker: Any) -> list[str]:
    """The named arguments of a function or class, with those that a class passes on to its base."""
    names: list[str] = []
    for function in [vars(base).get("__init__") for base in maker.__mro__[:-1]] if inspect.isclass(maker) else [maker]:
        if function is not None:
            parameters = inspect.signature(function).parameters.values()
            names += [p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                break
    return [name for name in dict.fromkeys(names) if name != "self"]


def part(where: str, key: str, value: Any, folder: Path) -> Any:
    """A solver, arrival cost, discretisation or loss from its name, or from a table of `name` and its options."""
    options = dict(value) if isinstance(value, dict) else {"name": value}
    if "name" not in options:
        raise InputError(f'{where}: expected a name among the options, as in {{ name = "{next(iter(PARTS[key]))}" }}')
    name = options.pop("name")
    if is_code(name):
        return call(where, name, folder, **options)
    maker = PARTS[key][keyword(where, name, PARTS[key])]
    known = arguments_of(maker)
    for option, given in options.items():
        if option not in known and inspect.isclass(maker):
            raise unknown_name(where, option, known)
        options[option] = part(f"{where}.{option}", option, given, folder) if option in PARTS else given
    try:
        return maker(**options)
    except (InputError, TypeError) as error:
        raise InputError(f"{where}: {error}") from error


def is_code(name: Any) -> bool:
    """Whether `name` is "file.py" or "file.py:function"."""
    return isinstance(name, str) and _file_and_function(name)[0].lower().endswith(".py")


def is_file(name: Any) -> bool:
    return is_code(name) or (isinstance(name, str) and name.lower().endswith(".json"))


def load_model(name: Any, folder: Path, options: Mapping[str, Any]) -> Model:
    """A model from "file.py:function", from an identified model's JSON file, or from a built-in plant's name."""
    if not isinstance(name, str):
        raise InputError(f'model: expected "file.py:function", "file.json" or a built-in plant, got {name!r:.80}')
    if is_code(name):
        model = call("model", name, folder, **options)
        if not isinstance(model, Model):
            raise InputError(f"model: expected {name} to return an mhe.Model, got {model!r:.80}")
        return model
    if is_file(name):
        if options:
            raise InputError("model_options: an identified model takes none")
        return import_module("mhe.identification").load(folder / name).model
    if ":" in name:
        raise InputError(f'model: expected a file with its ending, as in "lab.py:build", got {name!r}')
    plant = keyword("model", name, dict.fromkeys(plants.names()))
    files = {key: folder / options[key].replace("\\", "/") for key in file_options(plant, options)}
    try:
        return plants.load(plant, **{**options, **files})
    except TypeError as error:
        raise InputError(f"model_options: {error}") from error


def file_options(name: str, options: Mapping[str, Any]) -> list[str]:
    """Those of a model's options that name a file. Only a built-in plant says which they are."""
    keys = [key for key in _PLANT_FILES.get(name.strip().lower(), ()) if key in options]
    for key in (key for key in keys if not isinstance(options[key], str)):
        raise InputError(f"model_options.{key}: expected the name of a file, got {options[key]!r:.80}")
    return keys


def call(where: str, name: str, folder: Path, /, *arguments: Any, **options: Any) -> Any:
    """Run the user's "file.py:function" (by default `build`). Its errors come back as one line with their place."""
    file, function = _file_and_function(name)
    path = (folder / file.replace("\\", "/")).resolve()
    if not path.is_file():
        raise InputError(f"{where}: there is no file {path}; the path is relative to the configuration")
    # A name of its own keeps a file called models.py or mhe.py apart from every installed module.
    spec = importlib.util.spec_from_file_location(f"_mhe_user_{sha256(bytes(path)).hexdigest()[:12]}", path)
    if spec is None or spec.loader is None:
        raise InputError(f"{where}: {path} cannot be loaded as Python")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with _users_code(where, path):
        # Compiled from source each time, since cached bytecode misses an edit within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    if not hasattr(module, function):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == spec.name]
        raise unknown_name(f"{where}: function in {file}", function, own)
    target: Callable[..., Any] = getattr(module, function)
    with _users_code(where, path):
        return target(*arguments, **options) if callable(target) or options else target


def _file_and_function(name: str) -> tuple[str, str]:
    file, _, function = name.rpartition(":")
    return (file.strip(), function.strip()) if file and function.strip().isidentifier() else (name.strip(), "build")


@contextmanager
def _users_code(where: str, path: Path) -> Iterator[None]:
    """Let the file import its neighbours, as a script can."""
    sys.path.insert(0, str(path.parent))
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path.name}, line {lines[-1]}" if lines else path.name
        cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {place}: {cause}{' '.join(str(error).split())[:400]}") from error
    finally:
        sys.path.remove(str(path.parent))
