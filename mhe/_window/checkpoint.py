"""The checkpoint file: a NumPy archive of plain arrays with a JSON header. Nothing in it can run."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._window import migration
from mhe.models.system import System

FORMAT, VERSION = "mhe-checkpoint", 2
LARGEST_BYTES = 16 * 2**30
_NAME_GROUPS = ("states", "algebraics", "inputs", "parameters", "outputs")


def write(path: Any, system: System, settings: dict[str, Any], state: dict[str, Any]) -> None:
    arrays = {f"state.{key}": value for key, value in state.items() if isinstance(value, np.ndarray)}
    arrays |= {f"system.{key}": value for key, value in _numbers(system).items()}
    points = _probe_points(system)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings,
        "names": _names(system),
        "state": {key: value for key, value in state.items() if not isinstance(value, np.ndarray)},
    }
    arrays |= {"probe.points": points, "probe.values": _probe(system, points)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{uuid4().hex}.part")
    try:
        with scratch.open("xb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write the checkpoint: {error.strerror}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def read(path: Any, system: System, settings: dict[str, Any]) -> dict[str, Any]:
    """The stored state, once it is clear that it belongs to this system and these settings."""
    try:
        arrays = _arrays(path)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] not in range(1, VERSION + 1):
            raise InputError(
                f"{path}: the checkpoint has format version {header['version']}; this mhe reads 1 to {VERSION}"
            )
        difference = _difference(header, arrays, system, settings)
        state = {key.removeprefix("state."): value for key, value in arrays.items() if key.startswith("state.")}
        state |= header["state"]
        if header["version"] == 1 and not difference:
            state = migration.from_version_1(state, system.n, system.nz, system.ny)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from error
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: the file is damaged, or is not a checkpoint ({error})") from error
    if difference:
        raise InputError(f"{path}: the checkpoint is from a different {difference}")
    return state


def _arrays(path: Any) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > LARGEST_BYTES:
            raise InputError(f"{path}: the checkpoint unpacks to more than the limit of {LARGEST_BYTES >> 30} GiB")
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def _difference(header: dict[str, Any], arrays: dict[str, Any], system: System, settings: dict[str, Any]) -> str:
    for what, stored, own in (("estimator", header["settings"], settings), ("model", header["names"], _names(system))):
        if found := _first_difference(stored, json.loads(json.dumps(own))):
            return f"{what}: it has {found}"
    for key, value in _numbers(system).items():
        if not np.allclose(arrays[f"system.{key}"], value, rtol=1e-12, atol=0):
            return f"{'model' if key == 'p0' else 'tuning'}: {key} differs"
    then, now = arrays["probe.values"], _probe(system, arrays["probe.points"])
    floor = 1e-12 * np.abs(np.where(np.isfinite(now), now, 0)).max(axis=0)
    return "" if np.isclose(then, now, rtol=1e-9, atol=floor, equal_nan=True).all() else "model: its equations differ"


def _first_difference(stored: dict[str, Any], own: dict[str, Any]) -> str:
    for key, value in own.items():
        then = stored.get(key, value)  # a setting that a later release added is absent from older files
        if isinstance(then, dict) and isinstance(value, dict) and key.startswith("node "):
            if found := _first_difference(then, value):
                return f"{key} with {found}"
        elif then != value and key in ("loss weights", "drift weights", "constraint values"):
            return f"other {key.split()[0]} functions or settings"
        elif then != value:
            return f"{key} {then}, and this one has {value}"
    return ""


def _names(system: System) -> dict[str, Any]:
    names = {group: getattr(system.model, group) for group in _NAME_GROUPS}
    names |= {"interpolated inputs": system.drive.interpolated, "noises": system.names[system.noises]}
    names |= {"periodic": dict(system.model.periodic), "time": system.drive.timed, "diffusion": system.built.diffuses}
    names |= {"losses on the drift of": list(system.drift_losses)}
    return {**names, "unknowns": system.unknowns, "discrete": system.model.discrete}


def _numbers(system: System) -> dict[str, Array]:
    """The tuning that the estimator was built with. What was retuned is part of its state."""
    limits = np.array([system.bounds.get(name, (-np.inf, np.inf)) for name in system.names + system.model.algebraics])
    built, Q = system.built, system.Q.copy()
    Q[: system.nx, : system.nx] = built.process
    return {"dt": np.array(system.dt), "p0": built.p, "Q": Q, "R": built.R, "bounds": limits}


def _probe_points(system: System) -> Array:
    """Points [x; z; u; p] at which the equations are compared. Values outlast CasADi's serialised forms."""
    rng, nx = np.random.default_rng(0), system.nx
    reach = np.array([0.01, 0.1, 0.1, 1.0, 1.0, 3.0])[:, None]
    x = system.mean[:nx] + reach * system.typical[:nx] * rng.uniform(-0.5, 1, (len(reach), nx))
    z = system.model.z0 + reach * rng.uniform(0, 1, (len(reach), system.nz))
    u = reach * rng.uniform(0.5, 2, (len(reach), len(system.untimed.inputs)))
    p = system.p + 0.01 * (np.abs(system.p) + (system.p == 0)) * rng.uniform(0, 1, (len(reach), len(system.p)))
    return np.hstack([np.clip(x, system.lower[:nx], system.upper[:nx]), z, u, p])


def _probe(system: System, points: Array) -> Array:
    model, rows = system.untimed, []
    for point in points:
        arguments = np.split(point, np.cumsum([system.nx, system.nz, len(model.inputs)]))
        parts = [*model.dynamics(*arguments), model.output(*arguments)]
        rows.append(np.concatenate([part.full().ravel() for part in parts]))
    return np.array(rows)
