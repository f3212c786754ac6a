"""What `mhe tune` tells of a tuning: a table, a summary, findings and a report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mhe._base import plots
from mhe._base.checks import Array
from mhe.files.header import counted
from mhe.files.logs import Log
from mhe.reports.page import Report
from mhe.tuning import Tuning

TITLES = ("name", "start", "value", "standard_error", "note")
MOST_PANELS = 6


def rows(tuning: Tuning) -> list[list[Any]]:
    return [[name, fitted.start, fitted.value, fitted.error, fitted.note] for name, fitted in tuning.fitted.items()]


def summary(tuning: Tuning) -> str:
    return (
        f"In {counted(tuning.iterations, 'iteration')} the log-likelihood went from {tuning.start_log_likelihood:.1f} "
        f"to {tuning.log_likelihood:.1f}, and the mean NIS a reading from {tuning.start_consistency.nis:.3g} to "
        f"{tuning.consistency.nis:.3g} (1 is right)."
    )


def findings(tuning: Tuning) -> list[str]:
    """What the user should know before relying on the result."""
    found = []
    for note, advice in (
        ("not identifiable", "The log does not settle this."),
        ("at a bound", "The model or the bound may be wrong."),
    ):
        names = [name for name, fitted in tuning.fitted.items() if fitted.note == note]
        found += [f"{note.capitalize()}: {', '.join(names)}. {advice}"] if names else []
    if exact := [n for n, fitted in tuning.fitted.items() if fitted.note == "as good as zero" and n.endswith(".sd")]:
        found.append(f"As good as zero: {', '.join(exact)}. No sensor is exact; if you know its noise, use --hold.")
    if coloured := [name for name, test in tuning.whiteness.items() if test.passed is False]:
        found.append(
            f"The innovations of {', '.join(coloured)} are not white: the model misses something, and the standard "
            "errors may be too small."
        )
    if tuning.outliers.any():
        found.append(f"{counted(int(tuning.outliers.sum()), 'reading')} left out as outlying.")
    elif far := int((np.abs(tuning.innovation) > 6 * np.sqrt(tuning.innovation_variance)).sum()):
        found.append(f"{counted(far, 'reading')} lay over 6 standard deviations off; --outliers 5 leaves such out.")
    return found


def report(log: Log, t: Array, tuning: Tuning, alerts: Sequence[str]) -> Report:
    page, outputs = Report(f"Tuning on {log.path.name}"), log.model.outputs
    page.text(summary(tuning))
    for alert in alerts:
        page.text(alert, alert=True)
    page.heading("Fitted values")
    page.table([title.replace("_", " ") for title in TITLES], rows(tuning))
    page.text("noise, drift and sd are standard deviations. tuned.toml holds these values, ready for mhe estimate.")
    names, correlation = list(tuning.fitted), np.nan_to_num(np.triu(tuning.correlation, 1))
    pairs = [[names[i], names[j], correlation[i, j]] for i, j in np.argwhere(np.abs(correlation) > 0.9)]
    if pairs:
        page.text("The log tells these pairs apart only poorly.")
        page.table(["name", "name", "correlation of their errors"], pairs[:50])
    page.heading("Innovations")
    before, after = tuning.start_consistency.outputs, tuning.consistency.outputs
    page.table(
        ["sensor", "readings", "NIS before", "NIS after", "whiteness after"],
        ([n, after[n].readings, before[n].nis, after[n].nis, str(tuning.whiteness[n])] for n in outputs),
    )
    if shown := [name for name in outputs if after[name].readings][:MOST_PANELS]:
        figure, axes = plots.panels([label for name in shown for label in (name, "autocorrelation")], columns=2)
        for name, left, right in zip(shown, axes[::2], axes[1::2], strict=True):
            i, test = outputs.index(name), tuning.whiteness[name]
            read = np.flatnonzero(np.isfinite(tuning.innovation[:, i]))
            read = read[plots.thin(len(read))]
            left.plot(t[read], tuning.innovation[read, i] / tuning.innovation_variance[read, i] ** 0.5, ".", ms=2.5)
            right.bar(np.arange(len(test.autocorrelation)) + 1, test.autocorrelation, width=0.5)
            for axis, limit in ((left, 2), (right, np.nan_to_num(test.limit))):
                axis.axhspan(-limit, limit, color="C0", alpha=0.12, linewidth=0)
        axes[-1].set_xlabel("lag, in readings")
        page.figure(figure, "The tuned filter's innovations in standard deviations. Most should lie in the bands.")
    if log.notes:
        page.heading("The log")
    for note in log.notes:
        page.text(note)
    return page
