"""A small network learns MHE on a stirred tank, and hands over when the tank ignites."""

from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe.models.plants import cstr
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

MODEL = cstr.build()
TUNING: dict[str, Any] = {"dt": 0.05, "x0": [0.8, 322], "P0": mhe.sd(0.1, 4), "Q": mhe.sd(0.002, 0.1), "R": 0.25}
SCALE = 0.01, 1.0  # mol/L and K


def simulate(samples: int, seed: int, ignite: bool = False) -> Simulation:
    """Steps in the coolant between 292 and 302 K. With `ignite`, a spell at 307 K in the second half."""
    rng = np.random.default_rng(seed)
    coolant = np.repeat(rng.uniform(292, 302, samples // 20 + 1), 20)[:samples]
    if ignite:
        coolant[samples // 2 : samples // 2 + 50] = 307
    return MODEL.simulate(cstr.COLD_STATE, coolant, seed=rng, clip=True, **{k: TUNING[k] for k in ("dt", "Q", "R")})


def run(quick: bool = False) -> Study:
    logs = [simulate(200 if quick else 300, seed) for seed in range(4 if quick else 16)]
    learned = mhe.LearnedMHE.fit(MODEL, logs, hidden=6 if quick else 16, timing=True, **TUNING)
    network = learned.network
    study = Study(
        "Learned MHE",
        f"A network of {network.offset.size} units was fitted to MHE's solutions on simulated runs of a stirred tank, "
        "all on its cold branch. In the run below the tank ignites, which the network has never seen, so the solver "
        "takes over until the tank is back. In the RMSE, 0.01 mol/L counts as 1 K.",
    )
    truth = simulate(250 if quick else 500, seed=100, ignite=True)
    estimators = {
        "learned MHE": learned,
        "MHE (RTI)": mhe.MHE(MODEL, solver="rti", timing=True, **TUNING),
        "MHE (SQP)": mhe.MHE(MODEL, timing=True, **TUNING),
        "EKF": mhe.EKF(MODEL, timing=True, **TUNING),
    }
    histories = {name: estimator.run(truth.y, truth.u) for name, estimator in estimators.items()}
    own, exact = histories["learned MHE"], histories["MHE (SQP)"]
    answered = np.array([outcome.note == "learned" for outcome in own.outcomes])
    figure, axes = plots.panels(["cA", "T", "cA − MHE's", "T − MHE's"], "time (min)")
    for axis, below, name in zip(axes, axes[2:], MODEL.states, strict=False):
        plots.band(axis, own, name, "learned MHE")
        axis.plot(truth.t, truth[name], "k--", linewidth=1, label="true (simulated)")
        below.plot(own.t, own[name] - exact[name], linewidth=1)
    for axis in axes:
        shade = {"transform": axis.get_xaxis_transform(), "color": "tab:orange", "alpha": 0.15, "linewidth": 0}
        axis.fill_between(own.t, 0, 1, where=~answered, label="the solver answers", **shade)
    plots.legend(figure)
    study.figure(figure, f"The network answered {answered.mean():.0%} of the samples.")
    study.heading("On held-out logs")
    rows = [[name, network.error[name], float(np.median(exact.sd(name)))] for name in MODEL.states]
    study.table(["state", "RMS difference from MHE", "MHE's standard deviation"], rows)
    study.text(f"There the network ran on its own estimates, and answered {network.coverage:.0%} of the samples.")
    study.heading("Against the solvers and the EKF")
    study.compare(truth, histories, MODEL.states, skip=10, scale=SCALE)
    study.metrics["learned MHE"] |= {"learned_share": float(answered.mean())}
    study.metrics["learned MHE"] |= {f"held_out_error_{name}": error for name, error in network.error.items()}
    return study
