"""`mhe estimate`: from a configuration and a log to estimates.csv and report.html."""

import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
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
    LogPaths,
    Output,
    default_folder,
    parse_changes,
    progress_bar,
    show_table,
    table_options,
    tell,
)
from mhe.cli._verdict import show_verdict
from mhe.files.config import Config
from mhe.files.format import Format
from mhe.files.header import counted
from mhe.files.replay import Replay
from mhe.files.scores import remove_scores, write_scores
from mhe.files.writing import CsvWriter, output_folder
from mhe.reports.verdict import Finding

FILES = ("estimates.csv", "report.html", "metrics.json")
# Rows go to disk in blocks, at least this often, so that even a killed run leaves nearly all that it did.
BLOCK_SECONDS, BLOCK_ROWS, BLOCK_NUMBERS = 0.5, 2000, 1_000_000


@table_options
def command(
    config: ConfigPath, logs: LogPaths, output: Output = None, changes: Changes = None, *, format: Format
) -> None:
    """Estimate from a log; write estimates.csv and report.html.

    With [reference] columns, the scores go to metrics.json. Ctrl-C stops after this row, and keeps those done.
    """
    settings = Config.load(config, parse_changes(changes))
    with progress_bar(f"Reading {logs[0].name}"):
        data = settings.read_log(logs, format)
    notes = [*settings.notes, *data.notes]
    if settings.method == "fie" and len(data) > 5000:
        notes.append("The method fie solves over all rows so far at every row, so a log this long is slow; mhe is not.")
    for note in notes:
        tell(note)
    with progress_bar("Preparing the estimator"):
        replay = Replay(settings.estimator(data, timing=True), data)
    files = FILES if data.reference else FILES[:2]
    folder = output_folder(output or default_folder(logs[0]), files, [config, *logs])
    alerts, status = _run(replay, folder)
    if not replay.done:
        raise EstimationError(alerts[0].reason)
    with progress_bar("Writing the report"):
        from mhe.reports.replay import ReplayReport
        from mhe.reports.wording import SCORE_TITLES, score_rows

        report = ReplayReport(settings, replay, notes, alerts)
        if report.scores:
            write_scores(folder / FILES[2], report.scores)
        report.write(folder)
    last, layout = replay.variables, replay.last.layout
    shown = [*layout.states[:12], *layout.unknowns[:24], *data.model.derived[:12]]
    print(f"{counted(replay.done, 'row')}, {replay.failed:,} failed. At time {replay.last.t[-1]:.6g}:")
    show_table(["name", "estimate", "sd"], ([name, last[name].mean[-1], last[name].sd[-1]] for name in shown))
    if report.scores:
        show_table(SCORE_TITLES, score_rows(report.scores))
    show_verdict(report.verdict)
    *paths, final = (str(folder / name) for name in files)
    print(f"Wrote {', '.join(paths)} and {final}")
    if status:
        raise typer.Exit(status)
    if replay.failed == replay.done:
        raise EstimationError("every step failed; check x0, the parameters and the units against the model")


def _run(replay: Replay, folder: Path) -> tuple[list[Finding], int]:
    """Write estimates.csv as the rows are done. Return what the user must be told, and the exit status."""
    log, system, model = replay.log, replay.estimator.system, replay.log.model
    # Programs count on the places of the first columns, so whatever else is reported follows them.
    further = [n for n in (*model.outputs, *model.derived) if n not in system.names + model.algebraics]
    titles = ["time", *_with_sd(system.names), *model.algebraics, "status", *(["stamp"] if log.stamps else [])]
    titles += [*(f"{name}_sd" for name in model.algebraics), *_with_sd(further), "trusted"]
    size = min(BLOCK_ROWS, BLOCK_NUMBERS // system.n**2)
    block: list[Estimate] = []
    cause = ""

    def flush() -> None:
        first, estimates = replay.done, block.copy()
        block.clear()
        history = replay.record(estimates)
        traces = replay.outputs | replay.variables

        def pairs(names: Sequence[str]) -> list[list[float]]:
            return [part.tolist() for name in names for part in (traces[name].mean, traces[name].sd)]

        stamps = [log.stamps[first : replay.done]] if log.stamps else []
        columns = [history.t.tolist(), *pairs(system.names), *history.z.T.tolist(), history.status, *stamps]
        columns += pairs(model.algebraics)[1::2]
        writer.write(zip(*columns, *pairs(further), history.trusted.astype(int).tolist(), strict=True))
        advance(replay.done)

    with (
        _stop_request() as stop,
        _gathered_warnings() as alerts,
        CsvWriter(folder / FILES[0], titles) as writer,
        progress_bar("Estimating", len(log)) as advance,
    ):
        (folder / FILES[1]).unlink(missing_ok=True)  # they would describe other estimates
        remove_scores(folder / FILES[2])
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
    found = [Finding(alert) for alert in alerts]
    if replay.done == len(log):
        return found, 0
    done = f"after {replay.done:,} of {counted(len(log), 'row')}"
    stopped = Finding(f"{'Stopped' if cause else 'Interrupted'} {done}{cause}.", "The rows done were kept.")
    return [stopped, *found], 1 if cause else INTERRUPTED


def _with_sd(names: Sequence[str]) -> list[str]:
    return [title for name in names for title in (name, f"{name}_sd")]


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
