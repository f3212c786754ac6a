"""Whether an identified model can be used: beside naive predictions, and within the range of its data.

A short log's held-out rows hold few independent errors, so each warning is a test that counts them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve
from scipy.special import chdtrc, stdtr

from mhe._base.checks import Array
from mhe.identification.result import Identified
from mhe.reports.verdict import Finding, Verdict
from mhe.reports.wording import listed

# The chance that one test fails on some output, or some input, of a model that is as good as its rival.
LEVEL = 0.01
# Ratios of errors that do not matter, however long the log: for a warning, and for ruling the model out.
_BEHIND, _FAR_BEHIND = 1.03, 1.1
# While the inputs rest, a constant is hard to beat. So a free run must also miss by this share of the output's spread.
_NOTICEABLE, _LARGE = 0.3, 0.6
# An input has left its fitted range if it passes an end by this share of the range.
_BEYOND = 0.25
_AS_OPTIONS = {"feedthrough=True": "--feedthrough", 'unstable="reflect"': "--unstable reflect"}


class Misses:
    """One prediction's `errors` (rows, ny), with NaN for no reading, and their `rmse` (ny,)."""

    def __init__(self, errors: Array, rmse: Array) -> None:
        self.rmse, self._freedom = rmse, np.array([_freedom(each) for each in errors.T])

    def exceed(self, limit: Array) -> NDArray[np.bool_]:
        """A χ² test of each output: is its mean square error above `limit`², by more than chance would have it?"""
        with np.errstate(all="ignore"):
            return chdtrc(self._freedom, self._freedom * (self.rmse / limit) ** 2) < LEVEL / len(self.rmse)


class Errors(NamedTuple):
    """The model's two predictions, and the RMSE (ny,) of a naive rival for each on the same rows.

    `constant` is the better of the fitted mean and the reading at which the run starts; `last` repeats each reading.
    `variation` is the standard deviation of these readings.
    """

    free_run: Misses
    constant: Array
    one_step: Misses
    last: Array
    variation: Array


def judge(result: Identified, errors: Errors, fitted: Array, held_out: Array) -> Verdict:
    """`fitted` and `held_out` are the inputs (rows, nu). `errors` are on the held-out rows, if there are any."""
    rows = "held-out" if len(held_out) else "fitted"
    beyond, unusual = _beyond_range(result.inputs, fitted, held_out)
    findings, evidence = _against_naive(result, errors, rows, bool(beyond))
    free_run, one_step = errors.free_run.rmse, errors.one_step.rmse
    if ahead := _named(result.outputs, (free_run < errors.constant) & (one_step < errors.last)):
        evidence.insert(0, f"On the {rows} rows it beats both naive predictions of {ahead}.")
    if beyond and (unusual or findings):
        advice = "Fit each range apart (--start, --end), or a test that spans both."
        findings.append(Finding(f"{beyond}.", f"A linear model holds only near its data. {advice}"))
    elif beyond:
        evidence.append(f"{beyond}, as they may by chance after so few moves.")
    if not len(held_out):
        findings.append(Finding("No rows were held out, so the errors flatter the model.", "Try --holdout 0.25."))
    elif unread := _named(result.outputs, np.isnan(free_run)):
        findings.append(Finding(f"The held-out rows have no reading of {unread} to test.", "Try a larger --holdout."))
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


def _against_naive(result: Identified, errors: Errors, rows: str, beyond: bool) -> tuple[list[Finding], list[str]]:
    """The losses that are clear, and in words those that are not."""
    findings, doubts, (free_run, constant, one_step, last, variation) = [], [], errors
    noticeable, large = (free_run.rmse > share * result.y_scale for share in (_NOTICEABLE, _LARGE))

    def compare(ours: Misses, naive: Array, among: Any, grave: Any, loss: str, advice: str) -> NDArray[np.bool_]:
        behind = among & (ours.rmse > _BEHIND * naive)
        clear = behind & ours.exceed(_BEHIND * naive)
        shown = np.flatnonzero(clear if clear.any() else behind)
        figures = listed([f"{result.outputs[i]} ({ours.rmse[i]:.3g} against {naive[i]:.3g})" for i in shown], 4)
        if clear.any():
            ruled_out = bool((clear & grave & ours.exceed(_FAR_BEHIND * naive)).any())
            findings.append(Finding(f"On the {rows} rows, {loss}, in RMSE: {figures}.", advice, ruled_out))
        elif behind.any():
            doubts.append(f"By no more than chance could explain, {loss}: {figures}.")
        return clear

    loss = "repeating the last reading predicts better than the model's one step"
    advice = "" if beyond else "If the plant drifts, try --detrend linear; if not, a longer test."
    compare(one_step, last, last > 0, True, loss, advice)
    advice = (
        "Do not rely on its gains. Look for an input that is missing, or log a test in which each input is moved on "
        "its own."
    )
    loss = "a constant predicts better than the model's free run"
    lost = compare(free_run, constant, noticeable, large, loss, advice)
    loss = "the free run errs by more than the readings vary"
    compare(free_run, variation, noticeable & ~lost, False, loss, "Use the model only a few steps ahead.")
    return findings, doubts


def _beyond_range(inputs: Sequence[str], fitted: Array, held_out: Array) -> tuple[str, bool]:
    """Which inputs leave their range, in words, and whether one goes further than its earlier moves make likely."""
    low, high = np.nanmin(fitted, axis=0), np.nanmax(fitted, axis=0)
    least, most = np.fmin.reduce(held_out, axis=0, initial=np.inf), np.fmax.reduce(held_out, axis=0, initial=-np.inf)
    excess = np.maximum(low - least, most - high) / (high - low)
    shown, unusual = [], False
    for i in (i for i in np.argsort(-excess) if excess[i] > _BEYOND):
        shown.append(f"{inputs[i]} ({least[i]:.4g} to {most[i]:.4g}, fitted on {low[i]:.4g} to {high[i]:.4g})")
        # Student's prediction interval, for as many independent values as either part holds.
        mean, sd = np.nanmean(fitted[:, i]), np.nanstd(fitted[:, i])
        count = max(_freedom(fitted[:, i] - mean), 2)
        reach = max(mean - least[i], most[i] - mean) / sd * np.sqrt((count - 1) / (count + 1))
        draws = max(count * len(held_out) / len(fitted), 1)
        unusual |= bool(2 * stdtr(count - 1, -reach) * draws < LEVEL / len(inputs))
    return f"The held-out inputs leave the fitted range: {listed(shown, 3)}" * bool(shown), unusual


def _freedom(values: Array) -> float:
    """How many independent values would give as steady a mean square: n / Σ ρₖ², over all lags (Bartlett)."""
    present = np.isfinite(values)
    if not values[present].any():
        return 1.0
    values = np.where(present, values, 0) / np.abs(values[present]).max()
    correlation = fftconvolve(values, values[::-1]) / (values @ values)
    return float(max(present.sum() / (correlation @ correlation), 1))


def _named(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    return listed([names[i] for i in np.flatnonzero(chosen).tolist()])
