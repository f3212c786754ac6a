"""Accuracy against horizon for every arrival cost, on three reactors, with full information as the floor."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe.arrival_cost import PRESETS
from mhe.diagnostics.comparison import Comparison
from mhe.models.plants import batch_reactor
from mhe.reports.study import Study

FLOOR, SHORT, SKIP, POINTS = "full information", 2, 10, 1000
COSTS: dict[str, Any] = {name: kind() for name, kind in PRESETS.items()}
COSTS |= {name: replace(cost, samples=POINTS) for name, cost in COSTS.items() if hasattr(cost, "samples")}
COSTS["particle, 5000"] = mhe.ParticleArrival(samples=5000)
# The case of `batch_reactor`, the true start, and a tuning with a poor prior.
REACTORS: dict[str, tuple[int, list[float], dict[str, Any]]] = {
    "batch, two species": (1, [3, 1], {"dt": 0.1, "x0": [0.1, 4.5], "P0": 36, "Q": 1e-6, "R": 0.01}),
    "batch, three species": (2, [0.5, 0.05, 0], {"dt": 0.25, "x0": [1, 0, 4], "P0": 0.25, "Q": 1e-6, "R": 0.0625}),
    "CSTR": (3, [0.5, 0.05, 0], {"dt": 0.25, "x0": [0, 0, 3.5], "P0": 16, "Q": 1e-6, "R": 0.0625}),
}


def run(
    quick: bool = False, seeds: int = 3, horizons: Iterable[int] = (1, 2, 5, 10, 20), executor: Executor | None = None
) -> Study:
    """Three `seeds` keep this short. Fifty settle the ranking, and call for an `executor` or some patience."""
    seeds, lengths, samples = (1, [SHORT], 13) if quick else (seeds, sorted({SHORT, *horizons}), 60)
    results = {name: _compare(*case, lengths, samples, seeds, executor) for name, case in REACTORS.items()}
    study = Study(
        "Arrival costs",
        "Three gas-phase reactors of Haseltine and Rawlings, simulated. Only the pressure is read, and the prior is "
        f"far from the truth. Each figure is the mean of {seeds} runs' RMSE of samples {SKIP} to {samples - 1}, "
        f"with {POINTS} particles or members unless stated. "
        "Full information keeps every reading in its window. It finds the most "
        "probable path, not the mean, so an estimator can fall below it.",
    )
    if seeds < 50:
        study.text("With so few runs, read the intervals in the tables before ranking close results.", alert=True)
    study.figure(_curves(results, lengths), "RMSE against horizon. The lower row is a close-up, relative to the floor.")
    for reactor, result in results.items():
        floor = result.interval(FLOOR)[0]
        study.metrics |= {
            f"{reactor}: {name}": {metric: result.interval(name, metric)[0] for metric in result.scores}
            for name in result.names
        }
        study.heading(f"{reactor}, at horizon {SHORT}")
        rows: list[list[Any]] = []
        for arrival in COSTS:
            name = _name(arrival, SHORT)
            means = [result.interval(name, metric)[0] for metric in ("rmse", "nees", "failed", "step_ms")]
            rows.append(
                [arrival, means[0], *(1 + gap / floor for gap in result.interval(name, minus=FLOOR)), *means[1:]]
            )
        study.table(
            ["arrival cost", "RMSE", "over the floor", "95 % from", "to", "NEES", "failed", "ms a sample"], rows
        )
        best, _, ratio, *_ = min(rows, key=lambda row: row[1])
        verdict = "at most" if ratio <= 1.1 else "more than"
        study.text(f'The floor is {floor:.3g}. The best, "{best}", is {verdict} 10 % above it.')
    return study


def _compare(
    case: int, start: list[float], tuning: dict[str, Any], horizons: list[int], samples: int, seeds: int, executor: Any
) -> Comparison:
    model = batch_reactor.build(case)
    estimators: dict[str, Any] = {FLOOR: partial(mhe.FIE, model, **tuning)}
    for name, arrival in COSTS.items():
        build = partial(mhe.MHE, model, arrival=arrival, **tuning)
        estimators |= {_name(name, horizon): partial(build, horizon=horizon) for horizon in horizons}
    noise = {key: tuning[key] for key in ("dt", "Q", "R")}
    simulate = partial(model.simulate, start, samples=samples, clip=True, **noise)
    with warnings.catch_warnings():
        # The priors are poor on purpose, so particle sets collapse at first. Failed steps are counted in the tables.
        warnings.simplefilter("ignore", mhe.EstimationWarning)
        return mhe.compare(estimators, simulate, seeds, skip=SKIP, executor=executor)


def _curves(results: dict[str, Comparison], horizons: list[int]) -> Any:
    figure, axes = plots.panels(["RMSE", "", "", "RMSE over the floor", "", ""], "horizon", columns=3)
    figure.set_figheight(6.5)
    for (reactor, result), whole, close in zip(results.items(), axes[:3], axes[3:], strict=True):
        floor = result.interval(FLOOR)[0]
        for axis, unit in ((whole, 1.0), (close, floor)):
            for arrival in COSTS:
                rmse = np.array([result.interval(_name(arrival, n))[0] for n in horizons])
                axis.plot(horizons, rmse / unit, ".-", linewidth=1.2, label=arrival)
            axis.axhline(floor / unit, color="k", linestyle="--", linewidth=1, label=FLOOR)
            axis.set_xscale("log")
            axis.set_xticks(horizons, map(str, horizons))
            axis.set_xticks([], minor=True)
        whole.set(title=reactor, yscale="log")
        close.set_ylim(min(0.8, close.dataLim.y0 - 0.02), 1.6)
    plots.legend(figure)
    return figure


def _name(arrival: str, horizon: int) -> str:
    return f"{arrival}, horizon {horizon}"
