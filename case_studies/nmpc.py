"""Offset-free NMPC closed round the estimator, holding a reactor that differs from its model at unstable points."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import fsolve

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.diagnostics.scoring import score
from mhe.estimator import Estimator
from mhe.models.plants import cstr
from mhe.reports.study import Study

DT, STEPS_AHEAD = 0.05, 15
COOLANT_RANGE = 260.0, 330.0
SETPOINTS = (350.0, 355.0, 345.0)
PLANT = {"UA": 4.5e4, "Tf": 356.0}  # the model has 5e4 and 350
SENSOR_SD = 0.1
TUNING: dict[str, Any] = {
    "dt": DT,
    "x0": [0.55, 350],
    "P0": mhe.sd(0.1, 2),
    "Q": mhe.sd(0.001, 0.05),
    "R": mhe.sd(SENSOR_SD),
}
OFFSET = {"Tc": mhe.Disturbance(sd=5, drift=0.2)}

Controller = Callable[[Array, float, float, float], float]


def controller(model: mhe.Model) -> Controller:
    """(x, disturbance, last input, set point) → the next input.

    It minimises Σ (T − set point)² + 0.2 (ΔTc)². With moves in the cost, not the input itself, it rests only where the
    model predicts no error, and the estimated disturbance makes that true of the plant.
    """
    opti = ca.Opti()
    x, u, given = opti.variable(2, STEPS_AHEAD + 1), opti.variable(1, STEPS_AHEAD), opti.parameter(5)
    start, disturbance, last, setpoint = ca.vertsplit(given, [0, 2, 3, 4, 5])
    opti.subject_to(x[:, 0] == start)
    for k in range(STEPS_AHEAD):
        rate = model.dynamics((x[:, k] + x[:, k + 1]) / 2, [], u[k] + disturbance, list(model.p0.values()))[0]
        opti.subject_to(x[:, k + 1] == x[:, k] + DT * rate)
    opti.subject_to(opti.bounded(COOLANT_RANGE[0], u, COOLANT_RANGE[1]))
    opti.minimize(ca.sumsqr(x[1, 1:] - setpoint) + 0.2 * ca.sumsqr(ca.diff(ca.horzcat(last, u), 1, 1)))
    opti.solver("ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-6})

    def move(state: Array, disturbance: float, last: float, setpoint: float) -> float:
        opti.set_value(given, [*state, disturbance, last, setpoint])
        opti.set_initial(x, np.tile(state[:, None], STEPS_AHEAD + 1))
        opti.set_initial(u, last)
        return float(np.clip(opti.solve().value(u[0]), *COOLANT_RANGE))

    return move


def close_loop(
    estimator: Estimator, control: Controller, setpoints: Array, seed: int = 0
) -> tuple[mhe.History, Array, Array, float]:
    """The estimates, the plant's states, the inputs, and the controller's median time in ms."""
    plant, rng = estimator.model, np.random.default_rng(seed)
    x, u = np.array([0.5, 348.0]), 295.0
    estimates, states, inputs, seconds = [], [], [], []
    for setpoint in setpoints:
        # Only these two calls lie between the reading and the move.
        estimate = estimator.update([x[1] + rng.normal(0, SENSOR_SD)])
        began = perf_counter()
        u = control(estimate.x, estimate.p.get("Tc_disturbance", 0.0), u, setpoint)
        seconds.append(perf_counter() - began)
        # The move is out, and the estimator prepares while the plant runs.
        estimator.predict([u])
        estimates.append(estimate)
        states.append(x)
        inputs.append(u)
        x = plant.simulate(x, [u, u], dt=DT, p=PLANT).x[1]
    return mhe.History.of(estimates), np.array(states), np.array(inputs), 1e3 * float(np.median(seconds))


def equivalent_disturbance(model: mhe.Model, temperature: float) -> float:
    """The offset on Tc with which the model rests at `temperature` under the coolant that the plant needs there."""

    def coolant(p: dict[str, float]) -> float:
        def rates(v: Array) -> Any:
            return model.dynamics([v[0], temperature], [], v[1], list(p.values()))[0].full().ravel()

        return float(fsolve(rates, [0.5, 300])[1])

    return coolant(dict(model.p0)) - coolant({**model.p0, **PLANT})


def run(quick: bool = False) -> Study:
    study = Study(
        "Offset-free NMPC of a stirred tank",
        "The simulated plant (CVODES) has a tenth less heat transfer and a feed 6 K warmer than the model that the "
        "estimator and the controller share. One unknown, a disturbance on the coolant temperature, takes up the "
        "difference. The reactor's equations are published; the mismatch and the controller are our own.",
    )
    model, hold = cstr.build(), 40 if quick else 80
    levels = SETPOINTS[:1] if quick else SETPOINTS
    setpoints = np.repeat(levels, hold)
    settled = np.arange(len(setpoints)) % hold >= hold // 2
    tuning = {**TUNING, "timing": True}
    estimators = {
        "MHE": mhe.MHE(model, horizon=10, solver="rti", estimate=OFFSET, **tuning),
        "EKF": mhe.EKF(model, estimate=OFFSET, **tuning),
        "MHE, no disturbance": mhe.MHE(model, horizon=10, solver="rti", **tuning),
    }
    control, t = controller(model), DT * np.arange(len(setpoints))
    needed = np.repeat([equivalent_disturbance(model, level) for level in levels], hold)
    figure, axes = plots.panels(["T (K)", "T − set point (K)", "coolant (K)", "disturbance (K)"], "time (min)")
    for name, estimator in estimators.items():
        history, x, u, control_ms = close_loop(estimator, control, setpoints)
        errors = (x[:, 1] - setpoints)[settled].reshape(len(levels), -1)
        figures = score(history, x, model, skip=10, scale=np.sqrt(tuning["P0"]))
        figures |= {"control_ms": control_ms, "offset": float(np.abs(errors.mean(axis=1)).max())}
        for axis, values in zip(axes, (x[:, 1], x[:, 1] - setpoints, u), strict=False):
            axis.plot(t, values, linewidth=2.6 if name == "MHE" else 1.2, label=name)
        if history.p:
            plots.band(axes[3], history, "Tc_disturbance")
            within = np.abs(history["Tc_disturbance"] - needed) < 2 * history.sd("Tc_disturbance")
            figures["parameter_within_2_sd"] = float(within[settled].mean())
        study.metrics[name] = figures
    for axis, values in ((axes[0], setpoints), (axes[1], 0 * t), (axes[3], needed)):
        axis.plot(t, values, "k--", linewidth=1, label="target")
    axes[1].set_ylim(-4.5, 4.5)
    plots.legend(figure)
    study.figure(figure, "The simulated closed loop. The disturbance's target explains the mismatch at a steady state.")
    study.records("estimator", study.metrics)
    study.text(
        "offset is the largest mean error of the true temperature, in K, over the second half of a set point's time. "
        "The RMSE is of the states, in units of their prior standard deviations. Times are medians in milliseconds: "
        "update_ms and control_ms delay the move, and predict_ms does not. It is the disturbance that removes the "
        "offset, whichever estimator finds it."
    )
    return study
