"""A gas-phase batch reactor read by one pressure gauge: the EKF settles on negative concentrations, and MHE does not.

This is the example of Haseltine and Rawlings (Ind. Eng. Chem. Res. 44, 2005), on simulated data.
"""

from typing import Any

import numpy as np

import mhe
from mhe.models.plants import batch_reactor
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

TRUE_START, GUESS = [0.5, 0.05, 0.0], [1.0, 0.0, 4.0]
NOISE = {"dt": 0.25, "Q": mhe.sd(0.001), "R": mhe.sd(0.25)}
TUNING: dict[str, Any] = {"x0": GUESS, "P0": mhe.sd(0.5), **NOISE}
SETTLING = 10


def simulate(samples: int, seed: int) -> Simulation:
    return batch_reactor.build(case=2).simulate(TRUE_START, samples=samples, seed=seed, clip=True, **NOISE)


def run(quick: bool = False) -> Study:
    model = batch_reactor.build(case=2)
    samples, seeds = (60, 2) if quick else (120, 20)
    study = Study(
        "Batch reactor: why bounds matter",
        "A ⇌ B + C and 2B ⇌ C react in a closed vessel, and only the total pressure is measured. Negative "
        "concentrations explain that pressure almost as well as the true ones, and from a poor first guess the "
        "extended Kalman filter usually settles on them. Moving horizon estimation, with the same model, tuning and "
        "simulated data, knows that concentrations cannot be negative.",
    )
    tuning = {**TUNING, "timing": True}
    truths = [simulate(samples, seed) for seed in range(seeds)]
    runs = [
        {
            "MHE": mhe.MHE(model, horizon=10, **tuning).run(truth.y),
            "MHE, real-time iteration": mhe.MHE(model, horizon=10, solver="rti", **tuning).run(truth.y),
            "EKF": mhe.EKF(model, **tuning).run(truth.y),
        }
        for truth in truths
    ]
    study.compare(truths[0], runs[0], model.states, skip=SETTLING)

    study.heading(f"Over {seeds} draws of the noise")
    rows = []
    for name in runs[0]:
        estimates = np.array([histories[name].x for histories in runs])
        errors = (estimates - [truth.x for truth in truths])[:, SETTLING:]
        rmse = np.sqrt(np.mean(errors**2, axis=(1, 2)))
        rows.append([name, np.median(rmse), rmse.max(), int((estimates[:, -1] < 0).any(axis=1).sum())])
    study.table(["estimator", "median RMSE (mol/L)", "worst RMSE", "runs that end negative"], rows)
    return study
