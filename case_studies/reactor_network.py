"""A reactor and separator train with recycle: one estimator a vessel, against one for the whole plant."""

from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe.case_studies._quick import quick_compiles_little
from mhe.diagnostics.scoring import score
from mhe.models.plants import reactor_separator as plant
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

DT = 0.01  # h, about half a vessel's residence time
NOISE = {"P0": mhe.sd(0.03, 0.05, 5), "Q": mhe.sd(0.002, 0.002, 0.3), "R": mhe.sd(0.5, 0.01)}
SCALE = 0.01, 0.01, 1.0  # an error of 0.01 in a mass fraction counts as one of 1 K
SKIP = 10


def units(reactors: int = 2) -> dict[str, mhe.Unit]:
    vessels = plant.vessels(reactors).items()
    return {name: mhe.Unit(model, coupling=feeds, x0=plant.NOMINAL_STATE, **NOISE) for name, (model, feeds) in vessels}


def simulate(samples: int, seed: int, reactors: int = 2, dt: float = DT) -> Simulation:
    """The whole plant from a state drawn from the prior, with steps in each heat input."""
    rng, count = np.random.default_rng(seed), reactors + 1
    start = np.abs(plant.NOMINAL_STATE + np.sqrt(NOISE["P0"]) * rng.standard_normal((count, 3)))
    heat = plant.NOMINAL_HEAT + np.repeat(rng.uniform(-150, 150, (samples // 30 + 1, count)), 30, axis=0)[:samples]
    noise: dict[str, Any] = {key: np.tile(NOISE[key], count) for key in "QR"}
    return plant.build(reactors).simulate(start.ravel(), heat, dt=dt, seed=rng, clip=True, **noise)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    samples, seeds = (60, 1) if quick else (200, 8)
    study = Study(
        "A network of reactors",
        "Two reactors and a flash separator, with a recycle ten times the feed. Each vessel reads its temperature and "
        "its fraction of B, and has its own MHE, which takes the stream from upstream as an uncertain input. The model "
        "is a stand-in and the data are simulated. In the RMSE, 0.01 of a mass fraction counts as 1 K.",
    )
    scale, scores = np.tile(SCALE, 3), {}
    for seed in range(seeds):
        truth = simulate(samples, seed)
        network = mhe.PartitionedMHE(units(), dt=DT, timing=True)
        estimators = {
            "partitioned MHE": network,
            "centralised MHE": mhe.MHE(network.model, **network.tuning, timing=True),
            "centralised EKF": mhe.EKF(network.model, **network.tuning, timing=True),
        }
        histories = {name: estimator.run(truth.y, truth.u) for name, estimator in estimators.items()}
        scores[seed] = {name: score(h, truth.x, truth.model, skip=SKIP, scale=scale) for name, h in histories.items()}
        if not seed:
            study.figure(_figure(truth, histories), "The first run, with bands of ±2 standard deviations.")
    for name in estimators:
        runs = [figures[name] for figures in scores.values()]
        study.metrics[name] = {key: float(np.mean([figures[key] for figures in runs])) for key in runs[0]}
    study.heading(f"Means over {seeds} runs")
    study.records("estimator", study.metrics)
    ratios = [each["partitioned MHE"]["rmse"] / each["centralised MHE"]["rmse"] for each in scores.values()]
    study.text(
        f"The partitioned RMSE is {np.mean(ratios):.2f} times the centralised one, and {max(ratios):.2f} in the worst "
        "run. Its NEES is below 1 because each vessel allows for any correlation with its neighbour's error. The plant "
        "is mild enough for the EKF to equal MHE. On three vessels, one estimator is also the faster choice."
    )
    return study


def _figure(truth: Simulation, histories: dict[str, mhe.History]) -> Any:
    shown = [f"{vessel}.{state}" for vessel in plant.vessels() for state in ("xA", "xB")]
    figure, axes = plots.panels(shown, "time (h)")
    for axis, variable in zip(axes, shown, strict=True):
        for name in ("partitioned MHE", "centralised MHE"):
            plots.band(axis, histories[name], variable, name)
        axis.plot(truth.t, truth[variable.replace(".", "_")], "k--", linewidth=1, label="true (simulated)")
    plots.legend(figure)
    return figure
