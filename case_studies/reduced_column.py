"""Distillation columns monitored with a few principal components: prediction-error estimation beside EKF and MHE.

These are the two cases of Kim and Yang, with simulated stand-ins for their plants.
"""

from typing import Any

import numpy as np
from scipy.signal import max_len_seq

import mhe
from mhe._base import plots
from mhe.case_studies._quick import quick_compiles_little
from mhe.diagnostics.scoring import score
from mhe.models.plants import acetic_column, methanol_column
from mhe.models.plants._binary import Column
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

HOLD = 10  # samples between the switches of the test signal


def excite(column: Column, feeds: list[float], rows: int, dt: float, noise: float, seed: int) -> Simulation:
    """The nonlinear plant under a PRBS of 2 % on reflux and boilup, with each of `feeds` for an equal time."""
    bits = np.roll(2.0 * max_len_seq(9)[0] - 1, 50 + 80 * seed)
    signal = np.repeat(np.column_stack([bits, np.roll(bits, 200)]), HOLD, axis=0)[:rows]
    feed = np.array(feeds)[np.arange(rows) * len(feeds) // rows]
    u = column.inputs * (1 + 0.02 * signal)
    return column.model("curve").simulate(column.steady, u, dt=dt, p={"xF": feed}, R=noise**2, seed=seed)


def unknowns(model: mhe.Model, names: list[str]) -> dict[str, mhe.Unknown]:
    """The feed starts 10 % low, the holdup 30 % high, and each equilibrium parameter 3 % off."""
    feed, holdup = model.p0["xF"], model.p0["Hb"]
    specs = {"xF": mhe.Unknown(sd=0.05, drift=0.002, value=0.9 * feed)}
    specs["Hb"] = mhe.Unknown(sd=0.3 * holdup, value=1.3 * holdup)
    for i, name in enumerate(names):
        # Constant ratios y/x hold near one profile only, so they have to move with it.
        value, drift = model.p0[name], 0.002 if name.startswith("K") else 0.0
        specs[name] = mhe.Unknown(sd=0.03 * value, drift=drift * value, value=value * (1 + 0.03 * (-1) ** i))
    return specs


def monitor(
    column: Column, snapshots: Simulation, truth: Simulation, modes: int, knots: list[str], noise: float
) -> dict[str, mhe.History]:
    """Each estimator's history, in the full states."""
    common: dict[str, Any] = {"dt": truth.t[1], "R": noise**2, "timing": True}
    P0, Q, histories = mhe.sd(0.02), mhe.sd(0.001), {}
    for equilibrium, names in (("spline", knots), ("curve", ["volatility"])):
        model = column.model(equilibrium)
        # Weighting by the holdups makes the projection one of the stage balances themselves.
        reduction = mhe.reduce(model, snapshots, modes, scale=1 / np.sqrt(column.holdups))
        tuning = {**common, "x0": reduction.project(column.steady), "estimate": unknowns(model, names)}
        tuning |= {"P0": reduction.covariance(P0), "Q": reduction.covariance(Q)}
        estimators = {
            "RPE": mhe.RPE(reduction.model, forgetting=0.998, gain_sd=0.1, **tuning),
            "EKF": mhe.EKF(reduction.model, **tuning),
            "MHE": mhe.MHE(reduction.model, horizon=5, solver="rti", **tuning),
        }
        for name, estimator in estimators.items():
            histories[f"{name}, {modes} modes, {equilibrium}"] = reduction.expand(estimator.run(truth.y, truth.u))
    full = mhe.EKF(model, x0=column.steady, P0=P0, Q=Q, estimate=unknowns(model, names), **common)
    histories[f"EKF, {len(model.states)} states, curve"] = full.run(truth.y, truth.u)
    return histories


def report(
    study: Study, column: Column, truth: Simulation, histories: dict[str, mhe.History], stages: list[str]
) -> None:
    """The feed changes after two thirds of the run."""
    rows = len(truth.t)
    before, after = slice(rows // 2, 2 * rows // 3), slice(5 * rows // 6, rows)
    figure, axes = plots.panels(["xF", "Hb", *stages], "minutes")
    records, parameters = {}, {}
    for name, history in histories.items():
        scores = score(history, truth.x, truth.model, skip=rows // 10)
        records[name] = {
            "rmse": scores["rmse"],
            "rmse_before": float(np.sqrt(np.mean((history.x - truth.x)[before] ** 2))),
            "rmse_after": float(np.sqrt(np.mean((history.x - truth.x)[after] ** 2))),
            "xF_before": float(history["xF"][before].mean()),
            "xF_after": float(history["xF"][after].mean()),
            **{key: scores[key] for key in ("failed", "step_ms")},
        }
        parameters[name] = {key: values[before].mean() for key, values in history.p.items()}
        for axis, variable in zip(axes, ["xF", "Hb", *stages], strict=True) if not name.startswith("MHE") else ():
            axis.plot(history.t, history[variable], linewidth=1, label=name)
    for axis, variable in zip(axes, ["xF", "Hb", *stages], strict=True):
        axis.plot(truth.t, truth[variable], "k--", linewidth=1, label="true (simulated)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    study.figure(figure, "The feed composition, the reboiler's holdup, and two stages that have no sensor.")
    study.metrics |= records
    study.records("estimator", records)
    study.text(
        "The RMSE is over every stage's mole fraction. Before is the last sixth of the run ahead of the feed change, "
        f"when xF is {truth['xF'][0]:g}; after is the final sixth, when it is {truth['xF'][-1]:g}. The next table "
        "has the parameters before the change, where the true K is the plant's y/x at that stage's mean x."
    )
    true = {key: values[before].mean() for key, values in truth.p.items()}
    knots = [key for key in next(iter(parameters.values())) if key.startswith("K")]
    true |= {key: float(column.ratios(truth[f"x{key[1:]}"][before].mean())) for key in knots}
    study.records("estimator", {"true (simulated)": true, **parameters})


@quick_compiles_little
def run(quick: bool = False) -> Study:
    rows = 60 if quick else 900
    study = Study(
        "Reduced-order monitoring of distillation columns",
        "Each plant is a simulated column with a curved equilibrium. The paper's model (spline) gives each stage a "
        "constant K = y/x, interpolated between a few knots, and is reduced by PCA. The prediction-error estimator "
        "(RPE) learns its gain together with the knots, the reboiler's holdup and the feed composition. The same "
        "reduction of the nonlinear model (curve), with an unknown volatility, shows what the constant K costs. The "
        "snapshots come from a separate run, with other inputs, over the same range of feeds.",
    )
    study.heading("Methanol and water: 15 states reduced to 5")
    study.text(
        "Six compositions are read each minute, with noise of 0.002. The feed steps from 50 to 60 % methanol. As the "
        "paper found, the spline model goes on tracking the compositions but misses the feed. EKF and MHE miss it too, "
        "so the fault is the model's: a constant K has the wrong slope, which also biases the holdup."
    )
    column = methanol_column.COLUMN
    snapshots = excite(column, [0.5, 0.55, 0.62, 0.55, 0.48, 0.5], 240 if quick else 600, 1.0, 0.0, seed=0)
    truth = excite(column, [0.5, 0.5, 0.6], rows, 1.0, 0.002, seed=1)
    histories = monitor(column, snapshots, truth, 5, ["K4", "K7", "K11", "K13", "K14"], 0.002)
    report(study, column, truth, histories, ["x4", "x14"])
    if quick:
        return study

    study.heading("Water and acetic acid: 92 states reduced to 6")
    study.text(
        "A stand-in for the paper's industrial column of 90 trays. Eight temperatures are read every 2 minutes, with "
        "noise of 0.05 °C. The feed steps from 58.8 to 61 % water. Neighbouring K lie close together here, so the "
        "spline model can hardly tell them from the feed. The reduced model is no faster than the full one, whose "
        "stages touch only their neighbours; what it gains is a filter gain of 48 numbers in place of 736."
    )
    column = acetic_column.COLUMN
    snapshots = excite(column, [0.588, 0.62, 0.6, 0.57, 0.588, 0.61], 480, 2.0, 0.0, seed=0)
    truth = excite(column, [0.588, 0.588, 0.61], 360, 2.0, 0.05, seed=1)
    histories = monitor(column, snapshots, truth, 6, ["K45", "K68", "K83", "K84", "K88", "K90", "K92"], 0.05)
    report(study, column, truth, histories, ["x75", "x87"])
    return study
