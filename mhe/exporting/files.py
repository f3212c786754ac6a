"""`export`: write an estimator as stand-alone C."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mhe._base import disk
from mhe._base.errors import InputError, warn
from mhe.exporting import ctext, interface, subject, vectors, work
from mhe.exporting.image import Image
from mhe.exporting.sources import Source, template
from mhe.models import flow_native

MARK = "Written by mhe.export, which replaces this file when it is run again."
MOST_BYTES = 2**30
# The self-test measures a difference against a standard deviation of at least this share of the magnitude.
LEAST_SD = 1e-7


@dataclass(frozen=True)
class Export:
    """`files` were written. One instance takes `state_bytes`. `work` bounds a call; `notes` say how C will differ."""

    files: tuple[Path, ...]
    state_bytes: int
    work: tuple[str, ...]
    notes: tuple[str, ...]


def export(
    estimator: Any, folder: str | PathLike[str], name: str = "estimator", *, y: Any = None, u: Any = None
) -> Export:
    """Write `MHE`, `EKF` or `KF` as NAME.h and NAME.c: C99 that needs only libm, with no heap and no globals.

    `NAME_init` starts from where the estimator stands now, and the estimator is left unchanged. Beside the two files go
    an example, a CMake file, and a self-test against Python. That runs the rows `y` and `u`, one period apart, or else
    a simulation of the model. What cannot be exported raises `InputError`, and nothing is written.
    """
    name, chosen = interface.check_name(name), subject.examine(estimator)
    if not isinstance(folder, str | PathLike):
        raise InputError(f"folder: expected a path, got {folder!r:.80}")
    system = estimator.system
    flow = flow_native.macros(system.n)
    source = Source(flow | {"COLUMNS": min(system.n, flow["WIDTH"])}, chosen.files, chosen.macros)
    image = Image(chosen.roots, chosen.changes, chosen.contents, source.function)
    if image.size > MOST_BYTES:
        raise InputError(
            f"export: one state would take {image.size / 2**30:.1f} GiB, over the limit of 1; shorten the horizon"
        )
    calls = [template("drive.c"), template(chosen.calls), interface.texts(), template("calls.c")]
    code = source.text(template("preamble.c", mark=MARK), image.source(), calls)
    size, limits = interface.state_size(system, image.size), work.sentences(estimator, chosen)
    summary = [
        f"{chosen.description}, as C99 that needs only libm. Separate states may be used from separate threads.",
        f"Memory: {size:,} bytes a state. There is no heap, and nothing else that is written but the stack.",
        " ".join(["Work:", *limits]),
        *chosen.notes,
    ]
    files = {
        "exported.h": interface.header(estimator, MARK, summary, image.size),
        "exported.c": code,
        "exported_example.c": template("example.c", mark=MARK, names=ctext.listed(map(ctext.string, system.names))),
        "exported_selftest.c": _selftest(estimator, y, u, chosen.nodes),
    }
    paths = _write(
        Path(folder), interface.named(files, name) | {"CMakeLists.txt": template("CMakeLists.txt", mark=MARK)}
    )
    if chosen.narrower:
        warn(chosen.notes[-1])
    return Export(paths, size, tuple(limits), tuple(chosen.notes))


def _selftest(estimator: Any, y: Any, u: Any, nodes: int) -> str:
    rows = vectors.rows(estimator, y, u, nodes)
    return template(
        "selftest.c",
        mark=MARK,
        origin="The data are simulated." if y is None else "",
        samples=len(rows),
        first_read=int(subject.has_readings(estimator)),
        rows=",\n".join(f"    {ctext.listed(map(ctext.number, row))}" for row in rows.tolist()),
        least_sd=ctext.listed(map(ctext.number, np.multiply(LEAST_SD, estimator.system.typical).tolist())),
    )


def _write(folder: Path, files: dict[str, str]) -> tuple[Path, ...]:
    """A file that no export wrote is never replaced."""
    for path in (folder / file for file in files):
        if path.exists() and not _is_ours(path):
            raise InputError(
                f"{path}: an export would replace this file, which it did not write; choose another folder"
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder for the export ({error.strerror})") from error
    for file, text in files.items():
        disk.write_text(folder / file, text)
    return tuple(folder / file for file in files)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return MARK.encode() in stream.readline(200)
