"""`mhe demo`: run a case study."""

import ast
import inspect
import pkgutil
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from mhe._base.errors import InputError, unknown_name
from mhe.cli._common import Output, default_folder, progress_bar, show_table
from mhe.cli._verdict import show_verdict
from mhe.files.writing import output_folder

_PACKAGE = "mhe.case_studies"


def command(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="The case study.")] = "batch-reactor",
    output: Output = None,
    quick: Annotated[bool, typer.Option("--quick", help="A short run, to see that it works.")] = False,
    data: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder of measured data; by default MHE_DATA.")
    ] = None,
    listing: Annotated[bool, typer.Option("--list", "-l", help="List the case studies.")] = False,
) -> None:
    """Run a case study; write report.html and metrics.json."""
    found = pkgutil.iter_modules(import_module(_PACKAGE).__path__)
    studies = {study.name.replace("_", "-"): f"{_PACKAGE}.{study.name}" for study in found if study.name[0] != "_"}
    if listing or name == "list":
        show_table(["name", "what it shows"], ([key, _summary(module)] for key, module in studies.items()))
        return
    key = name.lower().replace("_", "-")
    if key not in studies:
        raise unknown_name("demo", name, studies)
    run = import_module(studies[key]).run
    if data is not None and "data" not in inspect.signature(run).parameters:
        raise InputError(f"--data: the study {key} reads no data; --list says which do")
    folder = output_folder(output or default_folder(key))
    with progress_bar(f"Running {key}"):
        study = run(quick=quick) if data is None else run(quick=quick, data=data)
        path = study.write(folder)
    shown = [key for key in ("rmse", "violations", "step_ms") if any(key in row for row in study.metrics.values())]
    print(study.title)
    show_table(["estimator", *shown], ([label, *map(row.get, shown)] for label, row in study.metrics.items()))
    if study.verdict:
        show_verdict(study.verdict)
    print(f"Wrote {path} and {path.with_name('metrics.json')}")


def _summary(module: str) -> str:
    """The first line of a study's docstring, without importing it and the libraries that it needs."""
    spec = find_spec(module)
    source = Path(spec.origin).read_bytes() if spec and spec.origin else b""
    return (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
