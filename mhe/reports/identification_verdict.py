"""Whether an identified model can be used: beside naive predictions, and within the range of its data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe.identification.result import Identified
from mhe.reports.verdict import Finding, Verdict
from mhe.reports.wording import listed

# Ratios of errors. The second rules a model out, once it is widened by what chance can do over few readings.
_BEHIND, _FAR_BEHIND, _CHANCE = 1.03, 1.1, 1.5
# While the inputs rest, a constant is hard to beat. So a free run must also miss by this share of the output's spread.
_NOTICEABLE, _LARGE = 0.3, 0.6
# An input has left its fitted range if it passes an end by this share of the range.
_BEYOND = 0.25
_AS_OPTIONS = {"feedthrough=True": "--feedthrough", 'unstable="reflect"': "--unstable reflect"}


class Errors(NamedTuple):
    """RMSEs (ny,) on the same rows: of the model's two predictions, and of a naive rival for each.

    `constant` is the better of the fitted mean and the reading at which the run starts; `last` repeats each reading.
    `variation` is the standard deviation of these readings, and `readings` their number.
    """

    free_run: Array
    constant: Array
    one_step: Array
    last: Array
    variation: Array
    readings: Array


def judge(result: Identified, errors: Errors, fitted: Array, held_out: Array) -> Verdict:
    """`fitted` and `held_out` are the inputs (rows, nu). `errors` are on the held-out rows, if there are any."""
    rows = "held-out" if len(held_out) else "fitted"
    beyond = _beyond_range(result.inputs, fitted, held_out)
    findings = [*_against_naive(result, errors, rows, bool(beyond)), *beyond]
    evidence = []
    if not len(held_out):
        findings.append(Finding("No rows were held out, so the errors flatter the model.", "Try --holdout 0.25."))
    elif unread := _named(result.outputs, np.isnan(errors.free_run)):
        findings.append(Finding(f"The held-out rows have no reading of {unread} to test.", "Try a larger --holdout."))
    if ahead := _named(result.outputs, (errors.free_run < errors.constant) & (errors.one_step < errors.last)):
        evidence.append(f"On the {rows} rows it beats both naive predictions of {ahead}.")
    for note in result.notes:
        for argument, option in _AS_OPTIONS.items():
            note = note.replace(argument, option)
        if note.startswith("Readings left out"):
            evidence.append(note)
        else:
            findings.append(Finding(note))
    if looped := list(dict.fromkeys(name for _, name, kind in result.same_row if kind == "feedback")):
        evidence.append(f"A controller seems to set {listed(looped)}, which --feedthrough would take for the plant.")
    elif not result.same_row and not result.D.any():
        evidence.append("The test for feedthrough found none.")
    return Verdict("This model", findings, evidence)


def _against_naive(result: Identified, errors: Errors, rows: str, extrapolated: bool) -> list[Finding]:
    def figures(chosen: NDArray[np.bool_], ours: Array, naive: Array) -> str:
        return listed(
            [f"{result.outputs[i]} ({ours[i]:.3g} against {naive[i]:.3g})" for i in np.flatnonzero(chosen)], 4
        )

    findings, (free_run, constant, one_step, last, variation, readings), spread = [], errors, result.y_scale
    far = _FAR_BEHIND + _CHANCE / np.sqrt(np.maximum(readings, 1))
    if (behind := (one_step > _BEHIND * last) & (last > 0)).any():
        findings.append(
            Finding(
                f"On the {rows} rows, repeating the last reading predicts better than the model's one step, in RMSE: "
                f"{figures(behind, one_step, last)}.",
                "" if extrapolated else "If the plant drifts, try --detrend linear; if not, a longer test.",
                grave=bool((one_step > far * last)[behind].any()),
            )
        )
    if (behind := (free_run > _BEHIND * constant) & (free_run > _NOTICEABLE * spread)).any():
        findings.append(
            Finding(
                f"On the {rows} rows, a constant predicts better than the model's free run, in RMSE: "
                f"{figures(behind, free_run, constant)}.",
                "Do not rely on its gains. Look for an input that is missing, or log a test in which each input is "
                "moved on its own.",
                grave=bool(((free_run > far * constant) & (free_run > _LARGE * spread)).any()),
            )
        )
    if (wide := (free_run > _FAR_BEHIND * variation) & (free_run > _NOTICEABLE * spread) & ~behind).any():
        findings.append(
            Finding(
                f"On the {rows} rows, the free run errs by more than the readings vary: "
                f"{figures(wide, free_run, variation)}.",
                "Use the model only a few steps ahead.",
            )
        )
    return findings


def _beyond_range(inputs: Sequence[str], fitted: Array, held_out: Array) -> list[Finding]:
    low, high = np.nanmin(fitted, axis=0), np.nanmax(fitted, axis=0)
    least, most = np.fmin.reduce(held_out, axis=0, initial=np.inf), np.fmax.reduce(held_out, axis=0, initial=-np.inf)
    excess = np.maximum(low - least, most - high) / (high - low)
    shown = [
        f"{inputs[i]} ({least[i]:.4g} to {most[i]:.4g}, fitted on {low[i]:.4g} to {high[i]:.4g})"
        for i in np.argsort(-excess)
        if excess[i] > _BEYOND
    ]
    advice = (
        "A linear model holds only near its data. Fit each range apart (--start, --end), or a test that spans both."
    )
    return [Finding(f"The held-out inputs leave the fitted range: {listed(shown, 3)}.", advice)] if shown else []


def _named(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    return listed([names[i] for i in np.flatnonzero(chosen).tolist()])
