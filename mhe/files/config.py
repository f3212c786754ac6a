"""A configuration file: a model, its tuning, an estimator, and where a log keeps each variable."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError

from mhe._base import disk
from mhe._base.errors import InputError, unknown_name
from mhe._base.noise import Bias, Diffusion, Disturbance, Noise, Unknown, covariance
from mhe._calls.offers import Offer
from mhe.estimator import Estimator
from mhe.files import config_code as code
from mhe.files import text
from mhe.files.archives import Paths
from mhe.files.config_entries import KEYS, column, entries, limits, require, table
from mhe.files.format import WHOLE_RUN, Format
from mhe.files.logs import Log, read_log
from mhe.files.run import Run
from mhe.models.model import Model
from mhe.models.wandering import wandering

VERSION = 1

_TOP = (
    "version",
    "model",
    "model_options",
    "dt",
    "estimator",
    "columns",
    "reference",
    "log",
    "files",
    *KEYS,
    "covariances",
)
_STATED_ELSEWHERE = ("model", "dt", "x0", "P0", "Q", "R", "estimate", "timing")
_COVARIANCES = {
    "P0": ("states", "sd0", "the standard deviation of x0"),
    "Q": ("states", "noise", "the standard deviation of the process noise per dt"),
    "R": ("outputs", "sd", "the sensor's standard deviation"),
}
_ADDED: tuple[tuple[str, str, type[Unknown | Noise]], ...] = (
    ("outputs", "bias", Bias),
    ("inputs", "disturbance", Disturbance),
    ("inputs", "noise", Noise),
    ("parameters", "noise", Noise),
)


class Config:
    """A checked configuration. `Config.load(path)` reads one; every error names the file and the key.

        config = Config.load("lab.toml")
        log = config.read_log("run.csv")
        history = config.estimator(log).run(log.readings, log.u, log.t, R=log.R)

    `model` has the file's bounds and numeric parameter values. `states`, `algebraics`, `outputs`, `inputs` and
    `parameters` map each of the model's names to its entry. `covariances` has P0, Q and R as matrices, and `matrices`
    names those that the file gives in full. `options` are the estimator's own arguments as objects, and `stated`
    the same as the file has them. `reference` maps names to the columns that they are scored against, and `units` to
    the units that the file states. `wanders` maps each state that stands for a wandering error to its (section, name).
    If it `diffuses`, Q is per unit of time. `interpolated` names inputs, and `notes` are sentences for the user.
    """

    def __init__(self, source: str, path: Path) -> None:
        """From TOML text. Files that it names are relative to `path`, which need not exist."""
        self.path, self._source = Path(path), source
        self.notes: list[str] = []
        with self._named():
            self._read(table("top level", _parse(source).unwrap(), _TOP))

    @classmethod
    def load(cls, path: str | os.PathLike[str], changes: Mapping[Any, Any] | None = None) -> "Config":
        """Read a file, with `changes` as `changed` takes them."""
        path, notes = Path(path), list[str]()
        source = text.settings(path, "configuration", notes)
        try:
            return cls(_edited(source, changes, path) if changes else source, path)
        except InputError as error:
            raise InputError(" ".join([str(error), *notes])) from error

    def changed(self, changes: Mapping[Any, Any]) -> "Config":
        """A copy with new values, such as {("states", "H1", "noise"): 0.1} or {"estimator.solver": "rti"}.

        None removes a key. Comments and layout are kept.
        """
        return Config(_edited(self._source, changes, self.path), self.path)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the configuration, with the files that it names made relative to its new place."""
        path, document = Path(path), _parse(self._source)
        old, new = self.path.parent.resolve(), path.parent.resolve()
        _rebase(document, old, new)
        options = document.get("model_options", {})
        for key in code.file_options(self.model_name, options) if old != new else ():
            options[key] = _moved(options[key], old, new)
        path.parent.mkdir(parents=True, exist_ok=True)
        disk.write_text(path, tomlkit.dumps(document))
        return path

    def read_log(self, path: Paths, format: Format | None = None) -> Log:
        """The model's readings, inputs and times from a file, or from the several files of one run.

        Settings in `format` override those under [log], and those under [files] override both.
        """
        return read_log(
            Run(path, self.format.updated(format), self.files),
            self.model,
            self.dt,
            columns=self.columns,
            constants={name: entry["value"] for name, entry in self.inputs.items() if "value" in entry},
            sample_times={name: e["sample_time"] for name, e in self.outputs.items() if "sample_time" in e},
            reference=self.reference,
            units=self.units,
            sd=np.sqrt(np.diag(self.covariances["R"])),
            sd_columns={name: e["sd_column"] for name, e in self.outputs.items() if "sd_column" in e},
            without_limits=self._without_limits(),
            interpolated=self.interpolated,
        )

    def arguments(self, log: Log | None = None) -> dict[str, Any]:
        """`model`, `dt`, `x0`, `P0`, `Q`, `R` and `estimate`, as every estimator takes them.

        `log` is needed where a value is given as the name of a first reading.
        """

        def number(where: str, value: Any) -> float:
            if isinstance(value, list) and log is None:
                raise InputError(f"{where}: the first reading of {value[0]} needs a log")
            return float(np.mean([log.first(name) for name in value])) if isinstance(value, list) and log else value

        def unknown(kind: type[Unknown | Noise], where: str, entry: Mapping[str, Any]) -> Unknown | Noise:
            loss = code.part(f"{where}.loss", "loss", entry["loss"], self.path.parent) if "loss" in entry else None
            bounds, value = limits(where, entry), number(where, entry["value"]) if "value" in entry else None
            try:
                if issubclass(kind, Noise):
                    return Noise(entry["sd"], bounds, loss)
                # A parameter's value and bounds are the model's.
                own: dict[str, Any] = {} if kind is Unknown else {"bounds": bounds, "value": value}
                return kind(entry["sd0"], entry.get("drift", 0.0), loss=loss, **own)
            except InputError as error:
                raise InputError(f"{where}: {error}") from error

        with self._named():
            values = {n: number(f"parameters.{n}", e["value"]) for n, e in self.parameters.items() if "value" in e}
            estimate = {n: unknown(Unknown, f"parameters.{n}", e) for n, e in self.parameters.items() if "sd0" in e}
            for section, key, kind in _ADDED:
                for name, entry in getattr(self, section).items():
                    if key in entry and name in estimate:
                        raise InputError(f"{section}.{name}.{key}: another unknown goes by the name {name}")
                    if key in entry:
                        estimate[name] = unknown(kind, f"{section}.{name}.{key}", entry[key])
            x0 = [number(f"states.{name}.x0", entry["x0"]) for name, entry in self.states.items()]
            same = all(self.model.p0.get(name) == value for name, value in values.items())
            model = self.model if same else self.model.replace(p0=values)
        return {"model": model, "dt": self.dt, "x0": np.array(x0), **self._noise(), "estimate": estimate}

    def estimator(self, log: Log | None = None, **overrides: Any) -> Estimator:
        """A new estimator. `overrides` replace its arguments, as in `timing=True`."""
        arguments = self.arguments(log) | self.options | overrides
        with self._named():
            model = arguments.pop("model")
            if isinstance(arguments.get("constraints"), str):
                arguments["constraints"] = code.call(
                    "estimator.constraints", arguments["constraints"], self.path.parent, model
                )
            try:
                return code.estimator_class(self.method)(model, **arguments)
            except TypeError as error:
                raise InputError(f"[estimator]: {error}") from error

    def _read(self, given: dict[str, Any]) -> None:
        if given.get("version", VERSION) != VERSION:
            raise InputError(f"version: this release reads version {VERSION}, got {given['version']!r:.40}")
        if "model" not in given:
            raise InputError('no model; add model = "file.py:function", or the name of a built-in plant, at the top')
        options = table("[model_options]", given.get("model_options", {}))
        self.model_name = given["model"]
        model = code.load_model(given["model"], self.path.parent, options)
        self.dt = model.period(given.get("dt"))
        sections = {section: entries(section, given.get(section, {}), model) for section in KEYS}
        self.states, self.algebraics, self.outputs, self.inputs, self.parameters, _ = sections.values()
        self.model = self._adjusted(model)
        require("states", self.states, "x0", "the first guess")
        require(
            "parameters", {n: e for n, e in self.parameters.items() if n not in model.p0}, "value", "the model has none"
        )
        self._read_covariances(table("[covariances]", given.get("covariances", {}), _COVARIANCES))
        self._add_wandering()
        self._read_estimator(dict(table("[estimator]", given.get("estimator", {}))))
        self._read_interpolated()
        self.units = {name: e["unit"] for part in sections.values() for name, e in part.items() if "unit" in e}
        self.units |= {state: self.units[name] for state, (_, name) in self.wanders.items() if name in self.units}
        self._read_reference(given.get("reference", {}))
        self._read_columns(given)

    def _read_reference(self, given: Any) -> None:
        unknowns = [name for name, entry in self.parameters.items() if "sd0" in entry]
        for section, key, _ in _ADDED:
            unknowns += [f"{name}_{key}" for name, entry in getattr(self, section).items() if key in entry]
        known = [*self.states, *unknowns, *self.outputs, *self.algebraics, *self.model.derived]
        given = table("[reference] (what is estimated = its column)", given, dict.fromkeys(known))
        self.reference = {name: column(f"reference.{name}", value) for name, value in given.items()}

    def _read_columns(self, given: dict[str, Any]) -> None:
        model = self.model
        self.format = Format(**table("[log]", given.get("log", {}), (field.name for field in fields(Format))))
        self.files = table("[files]", given.get("files", {}))
        for pattern, own in self.files.items():
            _check_file_settings(f'[files."{pattern}"]', own)
        self.columns = table("[columns]", given.get("columns", {}), ("time", *model.outputs, *model.inputs))
        for name, value in self.columns.items():
            if value is not False or name in model.inputs:
                for one in value if name == "time" and isinstance(value, list) else [value]:
                    column(f"columns.{name}", one)
            if "value" in self.inputs.get(name, {}):
                raise InputError(f"inputs.{name}: give either a constant value or a column, not both")

    def _adjusted(self, model: Model) -> Model:
        bounds = {
            name: limits(f"{section}.{name}", entry, model.bounds.get(name))
            for section in ("states", "algebraics", "parameters")
            for name, entry in getattr(self, section).items()
            if "min" in entry or "max" in entry
        }
        values = {name: e["value"] for name, e in self.parameters.items() if isinstance(e.get("value"), float)}
        guesses = [entry.get("guess", usual) for entry, usual in zip(self.algebraics.values(), model.z0, strict=True)]
        if periods := {name: entry["period"] for name, entry in self.outputs.items() if "period" in entry}:
            model = model.replace(periodic={**model.periodic, **periods})
        unchanged = not bounds and not values and guesses == list(model.z0)
        return model if unchanged else model.replace(bounds=bounds, p0=values, z0=guesses)

    def _read_covariances(self, matrices: dict[str, Any]) -> None:
        self.matrices, self.covariances = tuple(matrices), {}
        diffusing = [name for name, entry in self.states.items() if "diffusion" in entry]
        self.diffuses = bool(diffusing)
        if diffusing and self.model.discrete:
            raise InputError(f"states.{diffusing[0]}.diffusion: a discrete-time model has no rates; give noise")
        if diffusing and ("Q" in matrices or any("noise" in entry for entry in self.states.values())):
            raise InputError(f"states.{diffusing[0]}.diffusion: it cannot go with a state's noise, or covariances.Q")
        for symbol, (section, key, meaning) in _COVARIANCES.items():
            given = getattr(self, section)
            if symbol in matrices:
                for name in (name for name, entry in given.items() if key in entry):
                    raise InputError(f"{section}.{name}.{key}: covariances.{symbol} states this too; keep one of them")
                value = matrices[symbol]
            elif symbol == "Q":
                value = np.square([entry.get(key, entry.get("diffusion", 0.0)) for entry in given.values()])
            else:
                value = np.square(require(section, given, key, meaning))
            self.covariances[symbol] = covariance(f"covariances.{symbol}", value, list(given), definite=symbol == "R")

    def _noise(self) -> dict[str, Any]:
        return self.covariances | ({"Q": Diffusion(self.covariances["Q"])} if self.diffuses else {})

    def _add_wandering(self) -> None:
        groups = {
            section: {name: entry["wander"] for name, entry in getattr(self, section).items() if "wander" in entry}
            for section in ("outputs", "inputs", "parameters")
        }
        self.wanders = {f"{name}_wander": (section, name) for section, group in groups.items() for name in group}
        given = {"model": self.model, "dt": self.dt, "x0": np.zeros(len(self.states)), **self._noise()}
        extended = wandering(given, **groups)
        self.model, self.covariances = extended["model"], {symbol: extended[symbol] for symbol in self.covariances}
        if self.diffuses:
            self.covariances["Q"] = extended["Q"].intensity
        self.states |= {name: {"x0": 0.0} for name in self.wanders}

    def _read_estimator(self, options: dict[str, Any]) -> None:
        self.method = code.keyword("estimator.method", options.pop("method", "mhe"), code.METHODS)
        known = [name for name in code.arguments_of(code.estimator_class(self.method)) if name not in _STATED_ELSEWHERE]
        given = dict(options)
        # So that changing `method` alone is enough to compare a filter with MHE.
        unused = [
            key
            for key in ("horizon", "solver", "arrival", "objective", "recover")
            if key in options and key not in known
        ]
        unused += [key for key in ("horizon", "arrival") if key in options and self.method == "fie"]
        if unused:
            self.notes.append(f"The method {self.method} has no {' or '.join(unused)}, so that setting was not used.")
        for key, value in options.items():
            if key not in known and key not in unused:
                raise unknown_name(f"[estimator] with method {self.method}", key, ["method", *known])
            if key in code.PARTS:
                options[key] = code.part(f"estimator.{key}", key, value, self.path.parent)
        if not code.is_code(options.get("constraints", "none.py")):
            raise InputError('estimator.constraints: expected "file.py:function", for a function of the model')
        losses = {
            name: code.part(f"outputs.{name}.loss", "loss", entry["loss"], self.path.parent)
            for name, entry in self.outputs.items()
            if "loss" in entry
        }
        if losses and "loss" not in known:
            raise InputError(f"outputs.{next(iter(losses))}.loss: the method {self.method} has no robust losses")
        if losses:
            options["loss"] = dict.fromkeys(self.outputs, options.get("loss")) | losses
        self.options, self.stated = ({k: v for k, v in form.items() if k not in unused} for form in (options, given))

    def _read_interpolated(self) -> None:
        given = self.options.get("interpolate", False)
        names = list(self.inputs) * given if isinstance(given, bool) else [given] if isinstance(given, str) else given
        if not isinstance(names, list):
            raise InputError(f"estimator.interpolate: expected true, false or a list of inputs, got {given!r:.80}")
        for name in (name for name in names if name not in self.model.inputs):
            raise unknown_name("estimator.interpolate", name, self.model.inputs)
        self.interpolated = tuple(names)

    def _without_limits(self) -> dict[str, str]:
        """Why an output cannot be read as lying beyond a limit."""
        if Offer.LIMITS not in code.estimator_class(self.method)._offers:
            return dict.fromkeys(self.outputs, f"the method {self.method} cannot use them")
        correlated = np.count_nonzero(self.covariances["R"], axis=1) > 1
        found = {name: "its noise is correlated" for name, tied in zip(self.outputs, correlated, strict=True) if tied}
        return found | dict.fromkeys(self.model.periodic, "it is periodic")

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error


def _check_file_settings(where: str, given: Any) -> None:
    if isinstance(given, dict) and any(isinstance(value, dict) for value in given.values()):
        raise InputError(f'{where}: put a name with a point in quotes, as in [files."gas.dat"]')
    own = dict(table(where, given, ["time", *(field.name for field in fields(Format))]))
    for key in (key for key in WHOLE_RUN if key in own):
        hint = "; the unit of this file's own numbers is elapsed" * (key == "time_unit")
        raise InputError(f"{where}: {key} is about the whole run, and belongs under [log]{hint}")
    time = own.pop("time", [])
    for one in time if isinstance(time, list) else [time]:
        column(f"{where} time", one)
    try:
        Format(**own)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def _parse(source: str) -> tomlkit.TOMLDocument:
    try:
        return tomlkit.parse(source)
    except (TOMLKitError, RecursionError) as error:
        lines, number = source.splitlines(), getattr(error, "line", 0)
        shown = f", in {lines[number - 1].strip()!r:.100}" if 0 < number <= len(lines) else ""
        advice = "Text goes in straight quotes, paths take /, and numbers take a decimal point."
        raise InputError(f"not valid TOML: {error}{shown}. {advice}") from error


def _edited(source: str, changes: Mapping[Any, Any], path: Path) -> str:
    try:
        document = _parse(source)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for address, value in changes.items():
        keys: Sequence[str] = address.split(".") if isinstance(address, str) else address
        holder: Any = document
        for depth, key in enumerate(keys[:-1]):
            if key not in holder and value is None:
                break
            if not isinstance(holder.get(key), dict):
                # A bare value is short for a table with only its `value` or `name`.
                short = {"name" if key in code.PARTS else "value": holder.unwrap()[key]} if key in holder else {}
                holder[key] = tomlkit.inline_table() if depth else tomlkit.table()
                holder[key].update(short)
            holder = holder[key]
        else:
            if value is None:
                holder.pop(keys[-1], None)
            else:
                holder[keys[-1]] = _item(value, inline=len(keys) > 1)
    return tomlkit.dumps(document)


def _item(value: Any, inline: bool) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        holder = tomlkit.inline_table() if inline else tomlkit.table()
        holder.update({key: _item(inner, inline=True) for key, inner in value.items()})
        return holder
    item = tomlkit.item(value)
    return item.multiline(True) if isinstance(value, list) and value and isinstance(value[0], list) else item


def _rebase(holder: Any, old: Path, new: Path) -> None:
    for key, value in list(holder.items()):
        if isinstance(value, dict) and key not in ("columns", "reference", "files", "model_options"):
            _rebase(value, old, new)
        elif key in ("model", "name", "constraints", *code.PARTS) and code.is_file(value) and old != new:
            holder[key] = _moved(value, old, new)


def _moved(name: str, old: Path, new: Path) -> str:
    file = old / name.replace("\\", "/")
    return Path(os.path.relpath(file, new) if file.drive == new.drive else file).as_posix()
