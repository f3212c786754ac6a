"""The model file: JSON that holds names and numbers, and nothing that runs."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mhe._base import checks, disk
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import covariance

FORMAT, VERSION = "mhe-linear-model", 1
MOST_BYTES = 100_000_000


def write(entries: dict[str, Any], path: str | PathLike[str]) -> None:
    """`entries` are the fields of an `Identified`."""
    content = {"format": FORMAT, "version": VERSION, **entries}
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist, allow_nan=False)}"
        for key, value in content.items()
    )
    disk.write_text(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def read(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of an `Identified`, checked."""
    try:
        if Path(path).stat().st_size > MOST_BYTES:
            raise InputError(f"a model file has at most {MOST_BYTES // 10**6} MB")
        return _parse(json.loads(Path(path).read_text(encoding="utf-8-sig")))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot read the model file ({error.strerror})") from error
    except KeyError as error:
        raise InputError(f"{path}: the model file lacks the entry {error}") from error
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: the model file is damaged or is not JSON ({error})") from error


def _parse(content: Any) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f'expected a model file from `mhe identify`, with "format": "{FORMAT}"')
    if checks.whole("version", content["version"], minimum=1) > VERSION:
        raise InputError(f"the file has version {content['version']}, and this release reads up to {VERSION}; upgrade")

    def array(key: str, *shape: int | None, within: Any = content) -> Array:
        values = checks.numbers(key, within[key])
        fits = values.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, values.shape, strict=True))
        if not fits or not np.isfinite(values).all():
            expected = "×".join("any" if size is None else str(size) for size in shape)
            raise InputError(f"{key}: expected finite numbers of shape {expected}, got shape {values.shape}")
        return values

    def texts(key: str) -> tuple[str, ...]:
        if not isinstance(content[key], list) or not all(isinstance(item, str) and item for item in content[key]):
            raise InputError(f"{key}: expected a list of texts, got {content[key]!r:.80}")
        return tuple(content[key])

    inputs, outputs = texts("inputs"), texts("outputs")
    n, nu, ny = len(array("A", None, None)), len(inputs), len(outputs)
    if not nu or not ny or len({*inputs, *outputs}) < nu + ny:
        raise InputError("inputs, outputs: expected at least one of each, all with different names")
    states = [f"x_{i}" for i in range(n)]
    return dict(
        A=array("A", n, n),
        B=array("B", n, nu),
        C=array("C", ny, n),
        D=array("D", ny, nu),
        x_offset=array("x_offset", n),
        u_offset=array("u_offset", nu),
        y_offset=array("y_offset", ny),
        P0=covariance("P0", array("P0", n, n), states),
        Q=covariance("Q", array("Q", n, n), states),
        R=covariance("R", array("R", ny, ny), outputs, definite=True),
        dt=None if content["dt"] is None else checks.scalar("dt", content["dt"], above=0),
        inputs=inputs,
        outputs=outputs,
        method=str(content["method"]),
        order=checks.whole("order", content["order"], minimum=1),
        components=tuple(checks.whole("components", count) for count in content["components"]),
        variance={name: array(name, None, 2, within=content["variance"]) for name in outputs},
        hankel=array("hankel", None),
        u_scale=array("u_scale", nu),
        y_scale=array("y_scale", ny),
        outliers=tuple((int(experiment), int(row), str(name)) for experiment, row, name in content["outliers"]),
        notes=texts("notes"),
        # Release 0.1.0 wrote neither of these.
        rows=tuple(checks.whole("rows", count) for count in content.get("rows", ())),
        same_row=tuple((str(output), str(name), str(kind)) for output, name, kind in content.get("same_row", ())),
    )
