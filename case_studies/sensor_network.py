"""Four level sensors, of which none can observe the plant alone, reach consensus over a ring."""

from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe.case_studies._quick import quick_compiles_little
from mhe.diagnostics import observability
from mhe.diagnostics.scoring import score
from mhe.models.plants import quadruple_tank
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

MODEL = quadruple_tank.build()
INFLOW = mhe.Unknown(sd=2.0, drift=0.03)
TUNING: dict[str, Any] = {
    "dt": 5.0,
    "x0": [12.0, 12.0, 3.0, 3.0],
    "P0": mhe.sd(3, 3, 1, 1),
    "Q": mhe.sd(0.02),
    "R": mhe.sd(0.1),
    "estimate": {"d3": INFLOW, "d4": INFLOW},
}
SENSORS = {f"node {i}": [f"h{i}"] for i in (1, 2, 3, 4)}
RING = [("node 1", "node 2"), ("node 2", "node 4"), ("node 4", "node 3"), ("node 3", "node 1")]
SKIP = 20


def simulate(samples: int, seed: int) -> Simulation:
    """Steps in the pumps, and stray inflows that start near 2 cm³/s and drift."""
    rng = np.random.default_rng(seed)
    pumps = np.repeat(rng.uniform(2.5, 3.5, (samples // 25 + 1, 2)), 25, axis=0)[:samples]
    inflows = {name: 2 + np.cumsum(INFLOW.drift * rng.standard_normal(samples)) for name in ("d3", "d4")}
    noise = {key: TUNING[key] for key in ("dt", "Q", "R")}
    return MODEL.simulate([15, 9, 4, 2], pumps, p=inflows, seed=rng, clip=True, **noise)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    samples, seeds = (60, 1) if quick else (200, 8)
    study = Study(
        "A network of sensors",
        "Four tanks, with unknown inflows to the upper two. Each node reads one level, and hears two neighbours. "
        "Tanks 1 and 3 say nothing of tanks 2 and 4, so no node can observe the plant alone. The model is a stand-in "
        "and the data are simulated. The RMSE is in cm, over all four levels.",
    )
    runs: dict[str, list[dict[str, float]]] = {}
    for seed in range(seeds):
        truth = simulate(samples, seed)
        network = mhe.ConsensusMHE(MODEL, sensors=SENSORS, links=RING, timing=True, **TUNING)
        network.run(truth.y, truth.u)
        histories = {f"{name}, consensus": history for name, history in network.histories.items()}
        for i, name in enumerate(SENSORS):
            own = np.where(np.arange(4) == i, truth.y, np.nan)
            histories[f"{name}, alone"] = mhe.MHE(MODEL, horizon=5, timing=True, **TUNING).run(own, truth.u)
        histories["centralised MHE"] = mhe.MHE(MODEL, horizon=5, timing=True, **TUNING).run(truth.y, truth.u)
        for name, history in histories.items():
            runs.setdefault(name, []).append(score(history, truth.x, MODEL, skip=SKIP))
        if not seed:
            study.figure(_figure(truth, histories), "What node 1 makes of each level, with bands of ±2 sd.")
    study.metrics |= {
        name: {key: float(np.mean([r[key] for r in each])) for key in each[0]} for name, each in runs.items()
    }
    study.heading(f"Means over {seeds} runs, after the first {SKIP} samples")
    study.records("estimator", study.metrics)
    alone = {name: histories[f"{name}, alone"] for name in SENSORS}
    hidden = {name: observability(mhe.MHE(MODEL, **TUNING), history, truth.u) for name, history in alone.items()}
    study.table(["node", "cannot observe alone"], ([name, ", ".join(v.unobservable)] for name, v in hidden.items()))
    worst = max(figures["nees"] for name in SENSORS for figures in runs[f"{name}, consensus"])
    study.text(
        "A NEES above 1 means that a node claims more certainty than it has. The largest of any consensus node in any "
        f"run is {worst:.2f}. The nodes cannot tell what a neighbour has already heard from them, so they count each "
        "reading less than once."
    )
    return study


def _figure(truth: Simulation, histories: dict[str, mhe.History]) -> Any:
    shown = ["h1", "h2", "h3", "h4", "d3", "d4"]
    figure, axes = plots.panels(shown, "time (s)")
    for axis, variable in zip(axes, shown, strict=True):
        for name in ("node 1, consensus", "node 1, alone"):
            plots.band(axis, histories[name], variable, name)
        axis.plot(truth.t, truth[variable], "k--", linewidth=1, label="true (simulated)")
    plots.legend(figure)
    return figure
