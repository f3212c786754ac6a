"""The steps from a log to a model, in order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name, warn
from mhe.identification import arx, gaps, latent, realisation, ridge, selection
from mhe.identification.covariances import fit_covariances
from mhe.identification.feedthrough import same_row
from mhe.identification.linear import balance, radius
from mhe.identification.outliers import spikes
from mhe.identification.realisation import Affine
from mhe.identification.record import Record, detrended, join, require_variation
from mhe.identification.regression import METHODS, check_method
from mhe.identification.result import Identified

UNSTABLE = ("keep", "reflect", "raise")
MOST_REGRESSORS, MOST_STATES = 1000, 1000


def identify(
    y: Any,
    u: Any,
    order: int | None = None,
    components: Any = None,
    states: int | None = None,
    dt: float | None = None,
    *,
    method: str | None = None,
    detrend: str = "mean",
    outliers: float | None = 6.0,
    unstable: str = "keep",
    feedthrough: bool = False,
) -> Identified:
    """Fit a discrete linear model to the outputs `y` (rows, ny) and the inputs `u` (rows, nu).

    Each output gets an ARX model, y(k) = c + Σⱼ (aⱼ y(k−j) + bⱼᵀ u(k−j)) for j = 1 to `order`. The models are stacked,
    balanced and truncated to `states` states. Whatever is left out is chosen from the data.

    Row k holds y(k) and the input held from then on, with `dt` between rows. NaN is a gap. Data frames and dicts give
    their names to the model, and lists of tables are separate experiments.

    method       "ridge": a weighted mean of regularised fits; "pls" or "pcr" (principal components), with `components`
                 latent vectors (one number, or one an output); "ls". By default "ridge", or "pls" given `components`
    detrend      "mean": one operating point; "experiment": each has its own; "linear": each also drifts
    outliers     leave out spikes in the outputs beyond this many standard deviations of the noise; None keeps all
    unstable     for a pole outside the unit circle: "keep" it and warn, "reflect" it inside, or "raise"
    feedthrough  let u(k) act on y(k): the inputs' lags are then 0 to `order` − 1, and D is not zero

    `order` is chosen up to 30, and must exceed the longest dead time in samples. `feedthrough` is not for data from a
    closed loop. No equation reaches across a gap; only if that leaves too few is an input held, for up to ten rows and
    with a note. The result is balanced in the data's units, unless those lie so far apart that this would cost digits.
    """
    if method is None:
        method = "ridge" if components is None else "pls"
    check_method(method, components, ("ridge", *METHODS))
    if not isinstance(unstable, str) or unstable not in UNSTABLE:
        raise unknown_name("unstable", unstable, UNSTABLE)
    if not isinstance(feedthrough, bool | np.bool_):
        raise InputError(f"feedthrough: expected True or False, got {feedthrough!r:.80}")
    dt = None if dt is None else checks.scalar("dt", dt, above=0)
    threshold = None if outliers is None else checks.scalar("outliers", outliers, minimum=2)
    record = join(y, u)
    ny, width = len(record.outputs), 1 + len(record.inputs)
    highest = min(MOST_REGRESSORS // width, MOST_STATES // ny)
    order = None if order is None else checks.whole("order", order, minimum=1, maximum=highest)
    states = None if states is None else checks.whole("states", states, minimum=1, maximum=(order or highest) * ny)
    counts = _components(components, record.outputs, (order or highest) * width)
    if (samples := len(record.y) - len(record.experiments)) <= 10:
        raise InputError(f"y: too little data; got {samples} rows, and even the smallest model needs more than 10")
    require_variation(record)

    record, notes = gaps.with_inputs_held(record, order)
    record, removed = _without_spikes(record, threshold, feedthrough)
    if removed:
        notes.append(f"Readings left out as outliers: {len(removed)}.")
    record = detrended(record, detrend)
    require_variation(record)
    y_mean, y_scale = np.nanmean(record.y, axis=0), np.nanstd(record.y, axis=0, ddof=1)
    u_mean, u_scale = np.nanmean(record.u, axis=0), np.nanstd(record.u, axis=0, ddof=1)
    record = replace(record, y=(record.y - y_mean) / y_scale, u=(record.u - u_mean) / u_scale)
    signals = [_signals(record, i, feedthrough) for i in range(ny)]

    least = max(-(-(states or 1) // ny), *(-(-(count or 1) // width) for count in counts))
    orders = _orders(signals, record, order, least, method)
    if method == "ridge":
        chosen = [ridge.average(each, orders) for each in signals]
    else:
        chosen = latent.choose(signals, orders, counts, method)
    size = max(len(each.parameters) for each in chosen)
    order, models = size // width, [np.pad(each.parameters, (0, size - len(each.parameters))) for each in chosen]
    rows = [arx.usable(each, len(fit.parameters) // width) for each, fit in zip(signals, chosen, strict=True)]
    variance = [_variance(each, order, method) for each in signals]
    direct = () if feedthrough else same_row(record, models)
    notes += _judge_feedthrough(direct)
    if unstable == "reflect":
        fitted, models = models, [arx.reflected(parameters, width) for parameters in models]
        moved = [name for name, a, b in zip(record.outputs, fitted, models, strict=True) if a is not b]
        notes += [f"The fit for {', '.join(moved)} was unstable, and its poles were reflected."] if moved else []

    full = realisation.assemble(models, width, bool(feedthrough))
    freedom, one_step, free_run = np.transpose([(each.freedom, each.one_step, each.free_run) for each in chosen])
    # Truncation is harmless if it is small beside the model's error, or within the scatter of its parameters.
    runs, equations = selection.trial_inputs(record.u, radius(full.A)), np.array([len(each) for each in rows])
    scatter = [selection.scatter(each, runs) for each in chosen]
    allowed = (0.01 + 0.5 * freedom / equations) * free_run + np.minimum(scatter, 0.02**2)
    reduction = realisation.Reduction(full, runs, allowed)
    balanced, most = reduction.balanced, reduction.most
    if not most:
        raise InputError("y, u: the fit finds no dynamic response of any output to the inputs")
    if states is not None and states > most:
        notes.append(f"Only {most} of the {states} states asked for are controllable and observable.")
        warn(notes[-1])
    reduced = reduction.fewest() if states is None else reduction.to(min(states, most))
    states = len(reduced.A)

    notes += _judge_poles(reduced.A, samples, unstable)
    notes += _judge_data(record, free_run)
    noise, doubts = fit_covariances(reduced, full, balanced.project[:states], record, np.sqrt(one_step))
    return Identified(
        **_in_units(reduced, *noise, y_mean, y_scale, u_scale),
        u_offset=u_mean,
        dt=dt,
        inputs=record.inputs,
        outputs=record.outputs,
        method=method,
        order=order,
        components=tuple(
            len(table) if method == "ridge" else min(int(count), len(table))
            for table, count in zip(variance, freedom, strict=True)
        ),
        variance=dict(zip(record.outputs, variance, strict=True)),
        hankel=balanced.hankel,
        u_scale=u_scale,
        y_scale=y_scale,
        outliers=removed,
        notes=(*notes, *doubts),
        rows=tuple(equations.tolist()),
        same_row=direct,
    )


def _components(given: Any, outputs: tuple[str, ...], most: int) -> list[int | None]:
    if isinstance(given, Mapping):
        given = checks.by_name("components", given, outputs, None)
    elif np.ndim(given) == 0:
        given = [given] * len(outputs)
    if len(given) != len(outputs):
        raise InputError(f"components: expected one number, or {len(outputs)} (one an output), got {given!r:.80}")
    return [None if count is None else checks.whole("components", count, minimum=1, maximum=most) for count in given]


def _signals(record: Record, output: int, feedthrough: bool) -> Array:
    """What `arx` takes. With feedthrough the inputs come a row early, so that their first lag is u(k)."""
    signals = np.column_stack([record.y[:, output], np.roll(record.u, -1, axis=0) if feedthrough else record.u])
    signals[[part.stop for part in record.experiments]] = np.nan
    return signals


def _without_spikes(record: Record, threshold: float | None, feedthrough: bool) -> tuple[Record, tuple[Any, ...]]:
    if threshold is None:
        return record, ()
    y, removed = record.y.copy(), []
    for i, name in enumerate(record.outputs):
        rows = spikes(_signals(record, i, feedthrough), record.experiments, threshold)
        y[rows, i] = np.nan
        removed += [(*record.place(row), name) for row in rows.tolist()]
    return replace(record, y=y), tuple(sorted(removed))


def _orders(signals: list[Array], record: Record, order: int | None, least: int, method: str) -> list[int]:
    """The orders to try: the one given, or those from `least` up for which every output has enough rows."""
    width, depths = signals[0].shape[1], [arx.history(each) for each in signals]

    def rows(n: int) -> list[int]:
        return [int((depth >= n).sum()) for depth in depths]

    lowest = order or least
    # Latent vectors make do with fewer equations than unknowns, and least squares does not.
    needed = max(20 if order is None else 10, lowest + 2, lowest * width + 2 if method == "ls" else lowest * width // 2)
    if min(rows(lowest)) < needed:
        name = record.outputs[int(np.argmin(rows(lowest)))]
        missing = gaps.named(record, (name,))
        raise InputError(
            f"y: too little data for {name}; order {lowest} needs {needed} readings that each follow {lowest} complete "
            f"rows, and there are {min(rows(lowest))}" + (f" (missing values of {missing})" if missing else "")
        )
    if order:
        return [order]
    # Every order is scored on the rows that the highest can use, so gaps must leave it a fair share of them.
    higher = (n for n in (ridge.ORDERS if method == "ridge" else latent.ORDERS) if n > lowest)
    return [lowest, *(n for n in higher if min(rows(n)) >= max(20, 2 * n * width, min(rows(1)) / 4))]


def _variance(signals: Array, order: int, method: str) -> Array:
    """The table of `Identified.variance`. A ridge has no latent vectors of its own, so PLS describes its regressors."""
    ZZ = arx.moments(signals, arx.usable(signals, order), order)
    return arx.fit(ZZ, order * signals.shape[1], "pls" if method == "ridge" else method).variance


def _judge_feedthrough(direct: tuple[tuple[str, str, str], ...]) -> list[str]:
    pairs = ", ".join(f"{output} follows {input_}" for output, input_, kind in direct if kind == "feedthrough")
    return [f"{pairs} within the same row, which this model cannot do; try feedthrough=True."] if pairs else []


def _judge_poles(A: Array, rows: int, unstable: str) -> list[str]:
    """Say so if the model does not settle. A pole that hardly moves in the length of the log counts as integrating."""
    poles = np.linalg.eigvals(A)
    slow = np.abs(poles - 1) < max(1 / rows, 1e-7)
    largest = np.abs(poles).max()
    if unstable == "raise" and largest >= 1 - 1e-9:
        raise InputError(f"unstable: the fit is unstable or integrating, with a pole of modulus {largest:.6g}")
    if (np.abs(poles[~slow]) >= 1 - 1e-9).any():
        note = (
            f"The model is unstable, with a pole of modulus {largest:.6g}, so its free runs diverge. "
            'If the plant is stable, use a longer test or unstable="reflect".'
        )
    elif slow.any():
        note = (
            f"The model is integrating or nearly so, with a pole of modulus {np.abs(poles[slow]).max():.6g}: it does "
            "not settle within the length of the data, so its steady-state gains mean little."
        )
    else:
        return []
    # A stable plant that is merely slow for its test gets the note alone.
    if largest > 1 - max(0.1 / rows, 1e-7):
        warn(note)
    return [note]


def _judge_data(record: Record, free_run: Array) -> list[str]:
    notes = []
    u = record.u[np.isfinite(record.u).all(axis=1)]
    values, vectors = np.linalg.eigh(u.T @ u / len(u))
    if values[0] < 1e-3:
        names = [name for name, weight in zip(record.inputs, vectors[:, 0], strict=True) if abs(weight) > 0.1]
        notes.append(f"The inputs {', '.join(names)} move together, so the model holds only while they do.")
    poor = [name for name, error in zip(record.outputs, free_run, strict=True) if error > 0.8]
    if poor:
        notes.append(f"In cross-validation the inputs explain under a fifth of the variance of {', '.join(poor)}.")
    return notes


def _in_units(
    model: Affine, P0: Array, Q: Array, R: Array, y_mean: Array, y_scale: Array, u_scale: Array
) -> dict[str, Any]:
    """Undo the scaling, and balance again: both that and truncation leave the Gramians unequal."""
    A, B, C = model.A, model.B / u_scale, y_scale[:, None] * model.C
    _, T, inverse = balance(A, B, C)
    if len(T) < len(A) or np.abs(inverse @ T - np.eye(len(A))).max() > 1e-9:
        # Units many decades apart would cost the model digits, so it stays balanced in the scaled signals.
        T = inverse = np.eye(len(A))
    P0, Q = (T @ cov @ T.T for cov in (P0, Q))
    return {
        "A": T @ A @ inverse,
        "B": T @ B,
        "C": C @ inverse,
        "D": y_scale[:, None] * model.D / u_scale,
        "x_offset": T @ model.f,
        "y_offset": y_mean + y_scale * model.g,
        "P0": (P0 + P0.T) / 2,
        "Q": (Q + Q.T) / 2,
        "R": R * np.outer(y_scale, y_scale),
    }
