"""What the estimator does to the cost and the temperature limit of an NMPC that holds a concentration."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe._base.checks import Array
from mhe.case_studies._contest import SEEDS, Case, Log, Reader, contest, miswritten
from mhe.case_studies.cstr_upsets import ANALYSER, MODEL, NOISE, UNKNOWNS
from mhe.reports.study import Study

TARGET, HOTTEST, COOLANT, STEPS_AHEAD = 0.45, 357.0, (260.0, 330.0), 12  # mol/L, K, K


def rates(x: Any, coolant: Any, UA: Any, feed: Any) -> Any:
    return MODEL.dynamics(x, [], coolant, ca.vertcat(UA, MODEL.p0["k0"], feed, MODEL.p0["Tf"]))[0]


@cache
def controller() -> ca.Function:
    """[cA, T, UA, cAf, last input] → the next input. It keeps 1 K below the limit, at a price."""
    opti = ca.Opti()
    x, u, over, given = opti.variable(2, STEPS_AHEAD), opti.variable(1, STEPS_AHEAD), opti.variable(), opti.parameter(5)
    for k in range(STEPS_AHEAD):
        before = x[:, k - 1] if k else given[:2]
        opti.subject_to(x[:, k] == before + NOISE["dt"] * rates((before + x[:, k]) / 2, u[k], given[2], given[3]))
    opti.subject_to([opti.bounded(COOLANT[0], u, COOLANT[1]), x[1, :] <= HOTTEST - 1 + over, over >= 0])
    opti.minimize(
        ca.sumsqr((x[0, :] - TARGET) / 0.02) + 0.2 * ca.sumsqr(ca.diff(ca.horzcat(given[4], u), 1, 1)) + 300 * over
    )
    opti.solver("ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-4})
    solve, point = opti.to_function("solve", [given, x, u], [u[0]]), ca.MX.sym("point", 5)
    return ca.Function("control", [point], [solve(point, ca.repmat(point[:2], 1, STEPS_AHEAD), point[4])])


@cache
def plant() -> ca.Function:
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 3)
    return ca.integrator("plant", "cvodes", {"x": x, "p": p, "ode": rates(x, *ca.vertsplit(p))}, 0, NOISE["dt"])


def close_loop(upset: bool, samples: int, seed: int, reader: Reader | None) -> tuple[Log, list[mhe.Estimate]]:
    """Without a `reader`, the controller is told the true state and parameters."""
    rng, x, u = np.random.default_rng(seed), np.array([0.0, 330] if upset else [0.45, 352.8]), np.array([300.0])
    feed, UA = (
        np.repeat([1, 1.15, 0.9] if upset else [1] * 3, samples // 3),
        np.linspace(5e4, 5e4 - 5e3 * upset, samples),
    )
    y = miswritten(rng.normal(0, np.sqrt(NOISE["R"]), (samples, 2)), 1, 0.01 * upset, rng)
    states, inputs, estimates = [], [], []
    for k in range(samples):
        y[k] += x[::-1]
        estimates += [reader.read(y, k, u)] if reader else []
        known = estimates[-1].mean if reader else [*x, UA[k], feed[k]]
        u = np.clip(controller()([*known, *u]).full().ravel(), *COOLANT)
        if reader:
            reader.predict(u)
        states.append(x)
        inputs.append(u)
        x = np.maximum(
            plant()(x0=x, p=[*u, UA[k], feed[k]])["xf"].full().ravel() + rng.normal(0, np.sqrt(NOISE["Q"])), 0
        )
    truth = dict(zip(("cA", "T"), np.transpose(states), strict=True)) | {"cAf": feed}
    return Log(truth, y, np.array(inputs)), estimates


def control_figures(truth: dict[str, Array]) -> dict[str, float]:
    """From the 30th sample on, by when a start-up can have reached the set point; but the limit counts throughout."""
    cost = float(np.mean(((truth["cA"] - TARGET)[30:] / 0.02) ** 2))
    return {"control_cost": cost, "too_hot": float((truth["T"] > HOTTEST).sum()), "hottest": float(truth["T"].max())}


def play(loop: Callable[..., Any], case: Case, reader: Reader, seed: int) -> tuple[Any, mhe.History, dict[str, float]]:
    log, estimates = loop(seed, reader)
    return log.truth, mhe.History.of(estimates), control_figures(log.truth)


def run(quick: bool = False) -> Study:
    study = Study(
        "NMPC of a concentration, calm and upset",
        f"The controller holds the simulated tank at {TARGET} mol/L, where it is unstable, and below {HOTTEST:g} K. "
        "cA is analysed at every tenth sample, eight samples late. In the upset case the tank starts "
        "without reactant from a poor guess, the cooler fouls, the feed steps twice, and one analysis in ten is wrong. "
        "The control cost is the mean of ((cA − set point) / 0.02)². The tuning is found on logs of the ideal loop.",
    )
    for label, upset in (("calm", False), ("upset", True))[quick:]:
        loop = partial(close_loop, upset, 45 if quick else 150)
        ideal = cache(lambda seed, loop=loop: loop(seed, None)[0])
        prior = {"x0": [0.7, 340], "P0": mhe.sd(0.5, 20)} if upset else {"x0": [0.47, 352], "P0": mhe.sd(0.05, 2)}
        case = Case(ideal, {"model": MODEL, "estimate": UNKNOWNS, **prior, **NOISE}, ["cA"], **ANALYSER)
        contest(study, label, case, ["cA", "T", "cAf"], quick, partial(play, loop))
        best = [control_figures(ideal(seed).truth) for seed in (SEEDS[:1] if quick else SEEDS)]
        floor = {f"{label}: the true state": {key: float(np.mean([run[key] for run in best])) for key in best[0]}}
        study.metrics |= floor
        study.records("controller told", floor)
    return study
