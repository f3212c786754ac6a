"""`mhe tune`: from a configuration and a log to tuned.toml, tuning.csv and report.html."""

import warnings
from typing import Annotated

import typer

from mhe._base.errors import EstimationWarning
from mhe.cli._common import (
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
from mhe.files.writing import output_folder, write_csv

FILES = ("tuned.toml", "tuning.csv", "report.html")
# A robust loss says that the log has outliers, which would otherwise be fitted as noise.
USUAL_OUTLIERS = 5.0


@table_options
def command(
    config: ConfigPath,
    log: LogPath,
    output: Output = None,
    fit: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Fit only this: Q, R, p, x0, Q.scale, or a name as in H1.noise, T1.sd or U."),
    ] = None,
    hold: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Leave this as it is.")] = None,
    skip: Annotated[int, typer.Option(help="Filter this many rows first, without counting them.")] = 0,
    outliers: Annotated[
        float | None,
        typer.Option(help="Leave out readings this many standard deviations off; 5 if there is a robust loss."),
    ] = None,
    max_iterations: Annotated[int, typer.Option(help="The most passes over the log.")] = 200,
    changes: Changes = None,
    *,
    format: Format,
) -> None:
    """Fit noise levels and constants to a log; write tuned.toml.

    The fit is by maximum likelihood. It covers each noise, drift and sd that is not 0, and each parameter that has
    sd0 and no drift. tuning.csv and report.html give the standard errors.
    """
    from mhe.files.tuned import configuration
    from mhe.reports import tuning as reporting
    from mhe.tuning import tune

    settings = Config.load(config, parse_changes(changes))
    with progress_bar(f"Reading {log.name}"):
        data = settings.read_log(log, format)
    for note in data.notes:
        tell(note)
    if outliers is None and settings.options.get("loss") is not None:
        outliers = USUAL_OUTLIERS
    folder = output_folder(output or default_folder(log, "-tuned"), FILES, [config, log])
    y, u, t = data.in_hindsight()
    with progress_bar("Fitting"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        tuning = tune(
            **settings.arguments(data),
            **{key: settings.options[key] for key in ("discretization", "bounds") if key in settings.options},
            y=y,
            u=u,
            t=t,
            fit=_names(fit) or ("Q", "R", "p"),
            hold=_names(hold),
            skip=skip,
            outliers=outliers,
            max_iterations=max_iterations,
        )
    findings = [*(str(warning.message) for warning in caught), *reporting.findings(tuning)]
    paths = [folder / name for name in FILES]
    configuration(settings, tuning).save(paths[0])
    write_csv(paths[1], reporting.TITLES, reporting.rows(tuning))
    reporting.report(data, t, tuning, findings).write(folder)
    show_table(reporting.TITLES, reporting.rows(tuning))
    print(reporting.summary(tuning))
    for finding in findings:
        tell(finding, "warning")
    print("Wrote {}, {} and {}".format(*paths))


def _names(given: list[str] | None) -> list[str]:
    return [name.strip() for names in given or () for name in names.split(",")]
