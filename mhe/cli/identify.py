"""`mhe identify`: from a log to a linear model, and a configuration that `mhe estimate` runs."""

import shlex
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import mhe
from mhe._base import checks
from mhe._base.errors import EstimationWarning, InputError
from mhe.cli._common import Output, default_folder, progress_bar, show_table, table_options, tell
from mhe.cli._verdict import show_verdict
from mhe.files.format import Format
from mhe.files.writing import output_folder

_COLUMNS = "Titles or positions from 1, with commas between; 2-4 is a range."
_LOGS = "The data. Several files are separate experiments, or one run if none holds all the columns."


def _option(meaning: str, **more: Any) -> Any:
    return typer.Option(help=meaning, **more)


def prepare(arguments: list[str]) -> list[str]:
    """Let `--inputs a b` stand for `--inputs a --inputs b`, since Typer's options take one value each."""
    spread: list[str] = []
    option = ""
    for word in arguments:
        if word.startswith("-"):
            option = word if word in ("--inputs", "--outputs") else ""
        elif option and spread[-1] != option and not Path(word).is_file():
            spread.append(option)
        spread.append(word)
    return spread


@table_options
def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=_LOGS)],
    inputs: Annotated[list[str], _option(_COLUMNS, metavar="COLUMNS")],
    outputs: Annotated[list[str], _option(_COLUMNS, metavar="COLUMNS")],
    output: Output = None,
    time: Annotated[str | None, _option("The time column, or none; by default found by its title.")] = None,
    dt: Annotated[float | None, _option("The sample period; by default from the time column.")] = None,
    order: Annotated[int | None, _option("Of the ARX models; by default cross-validated.")] = None,
    components: Annotated[int | None, _option("Latent vectors; by default cross-validated.")] = None,
    states: Annotated[int | None, _option("To keep; by default from the Hankel values.")] = None,
    method: Annotated[str | None, _option("ridge, pls, pcr or ls; by default ridge, or pls with --components.")] = None,
    holdout: Annotated[float, _option("The share at the end of each log that tests the model.")] = 0.25,
    detrend: Annotated[str, _option("mean, experiment (a level for each log) or linear.")] = "mean",
    outliers: Annotated[float, _option("Drop spikes beyond this many standard deviations; 0 keeps all.")] = 6.0,
    unstable: Annotated[str, _option("For an unstable fit: keep, reflect or raise.")] = "keep",
    feedthrough: Annotated[bool, typer.Option("--feedthrough", help="Let an input act within its own row.")] = False,
    join: Annotated[bool, typer.Option("--join", help="Take the files as one run, joined by time.")] = False,
    *,
    format: Format,
) -> None:
    """Identify a linear model from a log; write it with a report and a configuration for `mhe estimate`."""
    from mhe.files.experiments import read_experiments
    from mhe.identification import record
    from mhe.reports.identification import FILES, Findings

    if checks.scalar("--holdout", holdout, minimum=0) > 0.9:
        raise InputError(f"--holdout: expected a share from 0 to 0.9, got {holdout:g}")
    with progress_bar("Reading"):
        experiments = read_experiments(logs, outputs, inputs, time, dt, format, join)
    first, several = experiments[0], len(experiments) > 1
    notes = [f"{each.path.name}: {note}" if several else note for each in experiments for note in each.notes]
    for note in notes:
        tell(note)
    splits = [max(1, round((1 - holdout) * len(each.y))) for each in experiments]
    fitted = list(zip(experiments, splits, strict=True))
    with progress_bar("Identifying"), warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)  # they are all among the result's notes
        result = mhe.identify(
            [dict(zip(first.outputs, each.y[:split].T, strict=True)) for each, split in fitted],
            [dict(zip(first.inputs, each.u[:split].T, strict=True)) for each, split in fitted],
            order,
            components,
            states,
            first.dt,
            method=method,
            detrend=detrend,
            outliers=outliers or None,
            unstable=unstable,
            feedthrough=feedthrough,
        )
    if detrend != "mean":
        whole = record.join([each.y for each in experiments], [each.u for each in experiments])
        level = record.detrended(whole, detrend, splits)
        parts = zip(experiments, level.experiments, strict=True)
        experiments = [replace(each, y=level.y[part], u=level.u[part]) for each, part in parts]
        notes.append("The readings are shown and scored without the levels and trends that the fit removed.")
    folder = output_folder(output or default_folder(logs[0], "-model"), FILES, logs)
    with progress_bar("Writing the results"):
        findings = Findings(result, experiments, splits)
        findings.write(folder, format, notes)
    print(f"{findings.summary()}\nOn the {'held-out' if findings.held_out else 'fitted'} rows:")
    show_table(*findings.fits(findings.held_out))
    show_verdict(findings.verdict)
    print(f"Wrote {folder / 'report.html'} and the model." + " To estimate with it:" * findings.verdict.usable)
    if findings.verdict.usable:
        quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join  # cmd knows no single quotes
        print("  " + quoted(["mhe", "estimate", str(folder / "config.toml"), *map(str, first.paths)]))
