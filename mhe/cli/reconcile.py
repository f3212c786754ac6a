"""`mhe reconcile`: reconcile every row of a log against a flowsheet."""

from pathlib import Path
from typing import Annotated

import typer

from mhe._base.losses import PRESETS
from mhe.cli._common import LogPath, Output, default_folder, progress_bar, show_table, table_options, tell
from mhe.cli._verdict import show_verdict
from mhe.files.format import Format
from mhe.files.writing import output_folder

MOST_SHOWN = 30


@table_options
def command(
    flowsheet: Annotated[Path, typer.Argument(metavar="FLOWSHEET", help="The units, streams and meters, a TOML file.")],
    log: LogPath,
    output: Output = None,
    level: Annotated[float, typer.Option(help="The chance of a false alarm.")] = 0.05,
    leaks: Annotated[bool, typer.Option("--leaks", help="Look for leaks as well as biased meters.")] = False,
    loss: Annotated[str | None, typer.Option(help=f"One of {', '.join(PRESETS)}.")] = None,
    drop_suspects: Annotated[
        bool, typer.Option("--drop-suspects", help="Compute each row's values without its suspect readings.")
    ] = False,
    *,
    format: Format,
) -> None:
    """Reconcile each row of a log, and say which meter is suspect and since when."""
    from mhe.files.flowsheet import FlowsheetFile
    from mhe.reconciliation import Replay
    from mhe.reports.flowsheet import FILES, Findings

    file = FlowsheetFile(flowsheet)
    table, readings = file.read_log(log, format)
    folder = output_folder(output or default_folder(log, "-reconciled"), FILES, [flowsheet, log])
    for note in table.notes:
        tell(note)
    with progress_bar("Reconciling", len(table)) as progress:
        replay = Replay(
            file.flowsheet,
            readings,
            loss=loss,
            level=level,
            leaks=leaks,
            drop_suspects=drop_suspects,
            progress=progress,
        )
    findings = Findings(replay, table, drop_suspects or loss is not None)
    findings.write(folder, f"Reconciliation of {log.name}")
    header, rows = findings.periods()
    if rows:
        show_table(header, rows[-MOST_SHOWN:])
    if len(rows) > MOST_SHOWN:
        print(f"These are the last {MOST_SHOWN} of {len(rows)} periods.")
    show_verdict(findings.verdict())
    print(f"Wrote {', '.join(FILES)} in {folder}")
