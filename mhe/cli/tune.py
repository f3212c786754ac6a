"""`mhe tune`: from a configuration and a log to tuned.toml, tuning.csv and report.html."""

from typing import Annotated

import typer

from mhe._base import checks
from mhe._base.errors import InputError
from mhe.cli._common import (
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
from mhe.files.writing import output_folder, write_csv

FILES = ("tuned.toml", "tuning.csv", "report.html")
# A robust loss says that the log has outliers, which would otherwise be fitted as noise.
USUAL_OUTLIERS = 5.0


@table_options
def command(
    config: ConfigPath,
    logs: LogPaths,
    output: Output = None,
    fit: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Fit only this: Q, R, p, x0, Q.scale, or a name as in H1.noise, T1.sd or U."),
    ] = None,
    hold: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Leave this as it is.")] = None,
    free_run: Annotated[
        bool,
        typer.Option("--free-run", help="Fit the model as it runs on the inputs alone, and each wander to its errors."),
    ] = False,
    skip: Annotated[int, typer.Option(help="Filter this many rows first, without counting them.")] = 0,
    outliers: Annotated[
        float | None,
        typer.Option(help="Leave out readings this many standard deviations off; 5 if there is a robust loss."),
    ] = None,
    max_iterations: Annotated[int, typer.Option(help="The most passes over the log.")] = 200,
    holdout: Annotated[float, typer.Option(help="The share of the rows on which the tuning is checked.")] = 0.25,
    ahead: Annotated[
        int | None, typer.Option(metavar="ROWS", help="How far that check forecasts; by default 2 % of the log.")
    ] = None,
    separate: Annotated[
        bool, typer.Option("--separate", help="Take each file as an experiment, which starts from its own x0.")
    ] = False,
    changes: Changes = None,
    *,
    format: Format,
) -> None:
    """Fit noise levels and constants to a log; write tuned.toml.

    The fit is by maximum likelihood. It covers each noise, drift and sd that is not 0, and each parameter that has
    sd0 and no drift. tuning.csv and report.html give the standard errors. A second fit, without some stretches of
    the log, checks the result against the configuration that you started from.
    """
    from mhe.files.fitting import Fit, fitted
    from mhe.files.trial import Trial
    from mhe.files.tuned import configuration
    from mhe.reports import tuning as reporting
    from mhe.reports.tuning_verdict import verdict

    if checks.scalar("--holdout", holdout, minimum=0) > 0.5:
        raise InputError(f"--holdout: expected a share from 0 to 0.5, got {holdout:g}")
    ahead = None if ahead is None else checks.whole("--ahead", ahead, minimum=1)
    settings = Config.load(config, parse_changes(changes))
    with progress_bar(f"Reading {logs[0].name}"):
        data, *others = (settings.read_log(run, format) for run in ([[path] for path in logs] if separate else [logs]))
    for each in (data, *others):
        for note in each.notes:
            tell(f"{each.path.name}: {note}" if others else note)
    if others:
        tell(f"All {len(logs)} logs are fitted. The checks, the plots and a free run's wanders use {logs[0].name}.")
    if outliers is None and settings.options.get("loss") is not None:
        outliers = USUAL_OUTLIERS
    folder = output_folder(output or default_folder(logs[0], "-tuned"), FILES, [config, *logs])
    whole, *more = (each.without_delays() for each in (data, *others))
    chosen = _names(fit) or ["Q", "R", "p"], _names(hold)
    with progress_bar("Fitting"):
        fitting = fitted(Fit(settings, whole, more, *chosen, skip, outliers, max_iterations, free_run))
    tuning = fitting.tuning
    paths = [folder / name for name in FILES]
    configuration(settings, tuning).save(paths[0])
    write_csv(paths[1], reporting.TITLES, reporting.rows(tuning))
    paths[2].unlink(missing_ok=True)  # it would describe another tuning, if the check were interrupted
    show_table(reporting.TITLES, reporting.rows(tuning))
    print(reporting.summary(tuning))
    with progress_bar("Checking on held-out rows"):
        trial = Trial(settings, data, tuning, fitting.fit, share=holdout, ahead=ahead, skip=skip)
        found = verdict(fitting, trial)
        reporting.TuningReport(tuning, trial, found).write(folder)
    if trial.checks:
        show_table(reporting.CHECK_TITLES, reporting.check_rows(trial))
    if trial.scores:
        show_table(reporting.SCORE_TITLES, reporting.score_rows(trial))
    show_verdict(found)
    print("Wrote {}, {} and {}".format(*paths))


def _names(given: list[str] | None) -> list[str]:
    return [name.strip() for names in given or () for name in names.split(",")]
