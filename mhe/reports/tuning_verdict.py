"""The verdict on a tuning. docs/tuning.md lists its limits."""

from collections.abc import Iterator

import numpy as np

from mhe.diagnostics.sensors import LEVEL, SensorCheck, spikes
from mhe.files.fitting import Fitting
from mhe.files.header import counted
from mhe.files.trial import Trial
from mhe.files.tuned import unsettled
from mhe.reports.verdict import Finding, Verdict
from mhe.reports.wording import WANDERING, at_steps, listed, missed, on_spikes, percent
from mhe.tuning import Tuning
from mhe.tuning.held_out import lasting

# The starting configuration's RMSE against the reference, over the tuned one's: a finding, and a grave one.
WORSE = (1.25, 2.0)
INFLATED = 30.0  # a fitted noise over its start
STRAYED = 5.0  # of the standard deviations that a constant was given
_KEEP = (
    "Keep the configuration that you started from. Likelihood takes the model's errors for noise: --hold the noise "
    "that you know, or fit the constants alone with --free-run."
)
_ABANDONED = Finding(
    "The fit by likelihood stalled, as the filter answers erratically to small changes. So this is the fit of a free "
    "run, which leaves noise and drift as you gave them.",
    "--free-run goes there directly.",
)


def verdict(fitting: Fitting, trial: Trial) -> Verdict:
    tuning, free_run = fitting.tuning, fitting.fit.free_run
    shifted = list(_shifted(trial))
    misfit = [*shifted, *_sensors(tuning, trial), *(_lasting(tuning, trial) if free_run else _coloured(tuning))]
    found = [*_compared(trial), *map(Finding, fitting.warned), *_fitted(tuning), *_vague(tuning, trial)]
    found += [_ABANDONED] * fitting.abandoned
    found += [*_inflated(tuning, trial, bool(shifted)), *misfit] if misfit else []
    evidence = list(_evidence(trial))
    if kept := unsettled(tuning):
        evidence.append(f"The log does not settle {listed(kept)}, so tuned.toml keeps what you gave.")
    return Verdict("This tuning", found, evidence)


def _evidence(trial: Trial) -> Iterator[str]:
    if checks := trial.checks.values():
        spans = []
        for rival in ("start", "repeating"):
            with np.errstate(all="ignore"):
                ratios = np.divide(*np.array([[check.rmse["tuned"], check.rmse[rival]] for check in checks]).T)
            spans.append(" to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (ratios.min(), ratios.max()))))
        yield (
            f"Forecasting held-out rows up to {int((trial.stretch == 0).sum())} ahead, its error is {spans[0]} times "
            f"that of the starting configuration, and {spans[1]} times that of repeating the last reading."
        )


def _compared(trial: Trial) -> Iterator[Finding]:
    checks = trial.checks
    if trial.obstacle:
        yield Finding(f"The tuning was not checked on held-out rows: {trial.obstacle}.", "Try it on another log.")

    def lost(rival: str) -> str:
        losers = {name: check.rmse for name, check in checks.items() if check.loses_to(rival)}
        return listed([f"{name} (RMSE {rmse[rival]:.3g} against {rmse['tuned']:.3g})" for name, rmse in losers.items()])

    def overall(rival: str) -> float:
        with np.errstate(all="ignore"):
            ratios = [np.log(np.divide(c.rmse["tuned"], c.rmse[rival])) for c in checks.values()]
            return np.exp(np.average(ratios, weights=[c.stretches for c in checks.values()]))

    if names := lost("start"):
        reason = f"The tuning that you started from was better: it forecasts the held-out rows of {names} more closely."
        grave = overall("start") > 1.1
        yield Finding(
            reason, _KEEP if grave else "The other sensors gain as much. Choose by the one that matters.", grave
        )
    for name, (start, tuned) in trial.scores.items():
        if tuned.values >= 5 and tuned.rmse > WORSE[0] * start.rmse and not tuned.size < 1.5:
            reason = (
                f"its RMSE against the reference for {name} is {start.rmse:.3g}, and the tuned one's {tuned.rmse:.3g}"
            )
            grave = tuned.rmse > WORSE[1] * start.rmse
            yield Finding(f"The tuning that you started from was better: {reason}.", _KEEP, grave)
        else:
            yield from missed(name, tuned)
    if names := lost("repeating"):
        yield Finding(
            f"Repeating the last reading forecasts {names} better than the tuned model does.",
            "No noise level cures that. Check the model's structure, inputs and units against the report's plots.",
            overall("repeating") > 1.5,
        )
    if narrow := [f"{name} ({percent(c.within_2_sd)})" for name, c in checks.items() if c.overconfident]:
        yield Finding(
            f"Too few held-out readings lie within 2 standard deviations of their forecast: {listed(narrow)}.",
            f"The error bars leave out an error of the model: {WANDERING}.",
        )


def _shifted(trial: Trial) -> Iterator[Finding]:
    """A state that no sensor reads can take up the model's error, and the readings will only look the better for it."""
    moved = []
    for name in trial.log.model.states if trial.start.variables else ():
        start, tuned = trial.start.variables[name], trial.tuned.variables[name]
        apart = np.abs(tuned.mean - start.mean)
        if name not in trial.scores and np.mean(apart > 4 * np.hypot(start.sd, tuned.sd)) > 0.25:
            moved.append(f"{name} by {np.sqrt(np.mean(apart**2)):.2g}")
    if moved:
        yield Finding(
            f"The tuning moves the estimate of {listed(moved)} (RMS), far beyond both configurations' error bars.",
            "So one of them is wrong, and the readings alone may not tell which. Compare them in the report with "
            "what you know, or give a [reference].",
        )


def _inflated(tuning: Tuning, trial: Trial, shifted: bool) -> Iterator[Finding]:
    """Where the model does not fit, the noise of a state takes up its error.

    True noise adds up over a forecast, and such an error does not. If it has also `shifted` an estimate, it does harm.
    """
    noises = (f"{name}.noise" for name in trial.log.model.states if name not in trial.config.wanders)
    factors = {name: tuning[name].value / tuning[name].start for name in noises if name in tuning.fitted}
    if names := [name for name, factor in factors.items() if factor > INFLATED]:
        wide = [f"{n} ({1 / max(c.last_size, 1e-9):.2g} times)" for n, c in trial.checks.items() if c.overcautious]
        refuted = f" Held-out forecasts show no such noise, as their error bars are too wide: {listed(wide)}."
        yield Finding(
            f"The fit raised {listed([f'{name} {factors[name]:,.0f}-fold' for name in names])}, so the estimate will "
            "follow the readings, with the model's errors in them, more than its own equation." + refuted * bool(wide),
            f"If you trust that equation, as you would a balance, use --hold {','.join(names[:8])} or --free-run.",
            shifted and bool(wide),
        )


def _fitted(tuning: Tuning) -> Iterator[Finding]:
    def noted(note: str) -> list[str]:
        return [name for name, fitted in tuning.fitted.items() if fitted.note == note]

    if names := noted("not identifiable"):
        advice = "The log does not settle this. Move the inputs more, or --hold it at a known value."
        yield Finding(f"Not identifiable: {listed(names)}.", advice)
    if names := noted("at a bound"):
        yield Finding(f"At a bound: {listed(names)}.", "The model or the bound may be wrong.")
    if names := [name for name in noted("as good as zero") if name.endswith(".sd") and name not in unsettled(tuning)]:
        yield Finding(f"As good as zero: {listed(names)}.", "No sensor is exact; if you know its noise, use --hold.")


def _vague(tuning: Tuning, trial: Trial) -> Iterator[Finding]:
    """The fit uses no prior, so a constant that the log hardly knows can go anywhere."""
    vague, strayed = list[str](), list[str]()
    for name, entry in trial.config.parameters.items():
        fitted = tuning.fitted.get(name)
        if fitted and max(entry["sd0"], abs(fitted.value) / 2) < fitted.error < np.inf:
            far = abs(fitted.value - fitted.start) > STRAYED * entry["sd0"]
            told = f"{name} is {fitted.value:.3g} ± {fitted.error:.2g}, and was {fitted.start:.3g} ± {entry['sd0']:.2g}"
            (strayed if far else vague).append(told)
    advice = "--hold those, or move the inputs more. If the model misses the readings in the report, try --free-run."
    if strayed:
        yield Finding(f"Constants ran away, as the log hardly settles them: {'; '.join(strayed[:4])}.", advice, True)
    if vague:
        yield Finding(f"The log says less than you knew: {'; '.join(vague[:4])}.", advice)


def _sensors(tuning: Tuning, trial: Trial) -> Iterator[Finding]:
    model = trial.log.model
    with np.errstate(invalid="ignore"):
        spread = np.sqrt(tuning.innovation_variance)
    checks = [
        SensorCheck(trial.y[:, i], tuning.innovation[:, i], spread[:, i], len(model.outputs))
        for i in range(len(model.outputs))
    ]
    far = [spikes(check.far, y, trial.u, model.inputs) for check, y in zip(checks, trial.y.T, strict=True)]
    # --outliers acts on every sensor, so it is not offered if it would take away any that the steps explain.
    remedy = "--outliers 5 leaves such out."
    if any(found.at_steps and (found.explained or 2 * found.at_steps > found.total) for found in far):
        remedy = "If they are faults of the sensor, mark them as missing in the log."
    for i, name in enumerate(model.outputs):
        yield from on_spikes(name, far[i], remedy)
        if (dropped := spikes(tuning.outliers[:, i], trial.y[:, i], trial.u, model.inputs)).total:
            reason = f"{counted(dropped.total, 'reading')} left out of {name} as outlying"
            yield (
                at_steps(f"{reason}, {dropped.at_steps:,} of them", dropped)
                if dropped.explained
                else Finding(f"{reason}.")
            )


def _not_white(tuning: Tuning) -> list[str]:
    tests = tuning.whiteness
    return [
        n for n, test in tests.items() if test.p_value < LEVEL / len(tests) and abs(test.autocorrelation).max() > 0.1
    ]


def _lasting(tuning: Tuning, trial: Trial) -> Iterator[Finding]:
    """A free run's errors are seldom white. They tell how large and how slow the model's error is."""
    config, entries = trial.config, []
    for name in (name for name in _not_white(tuning) if "wander" not in config.outputs[name]):
        sd, time = lasting(trial.t, tuning.innovation[:, config.model.outputs.index(name)])
        if time > 2 * config.dt:
            entries.append(f"wander = {{ sd = {sd:.2g}, time = {float(f'{time:.2g}'):g} }} for {name}")
    if entries:
        yield Finding(
            "The model's errors last, which neither the standard errors nor a sensor's sd allow for.",
            f"Unless the process noise covers that, add under [outputs]: {listed(entries, 4)}.",
        )


def _coloured(tuning: Tuning) -> Iterator[Finding]:
    if coloured := _not_white(tuning):
        yield Finding(
            f"The innovations of {listed(coloured)} are not white.",
            "The model misses something, and the standard errors may be too small.",
        )
