"""`mhe estimate`: from a configuration and a log to estimates.csv and report.html."""

import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

import typer

from mhe._base.errors import EstimationError, EstimationWarning
from mhe._base.results import Estimate
from mhe.cli._common import (
    INTERRUPTED,
    Changes,
    ConfigPath,
    LogPath,
    Output,
    default_folder,
    parse_changes,
    progress_bar,
    show_table,
    table_options,
    tell,
)
from mhe.files.config import Config
from mhe.files.format import Format
from mhe.files.header import counted
from mhe.files.replay import Replay
from mhe.files.writing import CsvWriter, output_folder

# Rows go to disk in blocks, at least this often, so that even a killed run leaves nearly all that it did.
BLOCK_SECONDS, BLOCK_ROWS, BLOCK_NUMBERS = 0.5, 2000, 1_000_000


@table_options
def command(
    config: ConfigPath, log: LogPath, output: Output = None, changes: Changes = None, *, format: Format
) -> None:
    """Estimate from a log; write estimates.csv and report.html.

    Ctrl-C stops after the present row, and keeps the rows done.
    """
    settings = Config.load(config, parse_changes(changes))
    with progress_bar(f"Reading {log.name}"):
        data = settings.read_log(log, format)
    notes = [*settings.notes, *data.notes]
    if settings.method == "fie" and len(data) > 5000:
        notes.append("The method fie solves over all rows so far at every row, so a log this long is slow; mhe is not.")
    for note in notes:
        tell(note)
    with progress_bar("Preparing the estimator"):
        replay = Replay(settings.estimator(data, timing=True), data)
    folder = output_folder(output or default_folder(log), ["estimates.csv", "report.html"], [config, log])
    alerts, status = _run(replay, folder)
    if not replay.done:
        raise EstimationError(alerts[0])
    with progress_bar("Writing the report"):
        from mhe.reports.replay import ReplayReport

        report = ReplayReport(settings, replay, notes, alerts)
        report.write(folder)
    last = replay.last
    shown = [*last.layout.states[:12], *last.layout.unknowns[:24]]
    print(f"{counted(replay.done, 'row')}, {replay.failed:,} failed. At time {last.t[-1]:.6g}:")
    show_table(["name", "estimate", "sd"], ([name, last[name][-1], last.sd(name)[-1]] for name in shown))
    for finding in report.findings:
        tell(finding, "warning")
    print(f"Wrote {folder / 'estimates.csv'} and {folder / 'report.html'}")
    if status:
        raise typer.Exit(status)
    if replay.failed == replay.done:
        raise EstimationError("every step failed; check x0, the parameters and the units against the model")


def _run(replay: Replay, folder: Path) -> tuple[list[str], int]:
    """Write estimates.csv as the rows are done. Return what the user must be told, and the exit status."""
    log, system = replay.log, replay.estimator.system
    titles = ["time", *(title for name in system.names for title in (name, f"{name}_sd")), *system.model.algebraics]
    size = min(BLOCK_ROWS, BLOCK_NUMBERS // system.n**2)
    block: list[Estimate] = []
    cause = ""

    def flush() -> None:
        first, estimates = replay.done, block.copy()
        block.clear()
        history = replay.record(estimates)
        columns = [
            history.t,
            *(part for name in system.names for part in (history[name], history.sd(name))),
            *history.z.T,
        ]
        stamps = [log.stamps[first : replay.done]] if log.stamps else []
        writer.write(zip(*(column.tolist() for column in columns), history.status, *stamps, strict=True))
        advance(replay.done)

    with (
        _stop_request() as stop,
        _gathered_warnings() as alerts,
        CsvWriter(folder / "estimates.csv", [*titles, "status", *(["stamp"] if log.stamps else [])]) as writer,
        progress_bar("Estimating", len(log)) as advance,
    ):
        (folder / "report.html").unlink(missing_ok=True)  # it would describe other estimates
        due = monotonic() + BLOCK_SECONDS
        try:
            for estimate in replay:
                block.append(estimate)
                if stop:
                    break
                if len(block) >= size or monotonic() > due:
                    flush()
                    due = monotonic() + BLOCK_SECONDS
        except EstimationError as error:
            cause = f", because {error}"
        finally:
            if block:
                flush()
    if replay.done == len(log):
        return list(alerts), 0
    done = f"after {replay.done:,} of {counted(len(log), 'row')}"
    return [
        f"{'Stopped' if cause else 'Interrupted'} {done}{cause}. The rows done were kept.",
        *alerts,
    ], 1 if cause else INTERRUPTED


@contextmanager
def _stop_request() -> Iterator[list[int]]:
    """Note Ctrl-C rather than raise it in the middle of a step, where a solver could take it for a failure."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    wanted = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in wanted}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _gathered_warnings() -> Iterator[dict[str, None]]:
    """The first few warnings. Failed steps are left out, since they are counted from the estimates."""
    messages: dict[str, None] = {}

    def keep(message: Warning | str, *_: object, **__: object) -> None:
        if len(messages) < 5:
            messages[str(message)[:1].upper() + str(message)[1:]] = None

    with warnings.catch_warnings():
        warnings.simplefilter("always", EstimationWarning)
        warnings.filterwarnings("ignore", "the step at t = ", EstimationWarning)
        warnings.showwarning = keep
        yield messages
