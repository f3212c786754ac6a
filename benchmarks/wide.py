"""Five problems of other kinds and sizes, beside acados. `ACADOS_PYTHON=... python -m benchmarks wide`."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

import mhe
from benchmarks import _equations, _peers
from benchmarks.problems import Problem, replay, show
from mhe._base.checks import Array

HORIZON, SEEDS = 20, 3
# The most that a sample may take, over acados's RTI inside C. With active bounds it is twice this.
TARGETS = {"rti": 0.5, "sqp": 1.5}


def stated(name: str, C: Array, start: Array, dt: float, sds: tuple[Any, Any, float], steps: int, u: Array) -> Problem:
    """`sds` are those of the prior, the noise and the readings. acados takes `steps`, the fewest within 0.01 sd."""
    P0, Q, R = (
        np.diag(np.broadcast_to(sd, size) ** 2) for sd, size in zip(sds, (len(start), len(start), len(C)), strict=True)
    )
    x0 = start + np.sqrt(P0.diagonal()) * np.random.default_rng(0).uniform(-1, 1, len(start))
    tuning = {"dt": dt, "x0": x0, "P0": P0, "Q": Q, "R": R}
    return Problem(name, getattr(_equations, name), C, 0, [(None, None)] * len(start), start, u, HORIZON, steps, tuning)


def controlled(problem: Problem, seed: int, law: Callable[[int, Array], Any] | None) -> tuple[Problem, Array, Array]:
    """The problem with the inputs that the `law` gave a simulated plant, its true states, and the readings."""
    if law is None:
        return problem, *problem.simulate(seed)
    rng, model, tuning, u = np.random.default_rng(seed), problem.model, problem.tuning, problem.u.copy()
    flow = {"x": model.x, "p": model.u, "ode": model.dynamics(model.x, [], model.u, [])[0]}
    advance, x = ca.integrator("plant", "cvodes", flow, 0, tuning["dt"], {"reltol": 1e-10}), [problem.start]
    for k in range(len(u)):
        u[k] = law(k, x[k])
        x.append(advance(x0=x[k], p=u[k])["xf"].full().ravel() + rng.normal(0, np.sqrt(tuning["Q"].diagonal())))
    y = model.output.map(len(u))(np.transpose(x[:-1]), [], u.T, []).full().T
    return replace(problem, u=u), np.array(x[:-1]), np.ascontiguousarray(rng.normal(y, np.sqrt(tuning["R"].diagonal())))


def pendulum(seed: int) -> tuple[Problem, Array, Array]:
    sds = [0.1, 0.1, 0.5, 0.5, 0.2], [1e-3, 1e-3, 1e-2, 1e-2, 1e-4], 0.01
    problem = stated("pendulum", np.eye(2, 5), np.array([0, 1.5, 0, 0, 0.8]), 0.05, sds, 1, np.zeros((400, 1)))
    return controlled(problem, seed, lambda k, x: 3 * np.sin(0.11 * k) - x[0] - x[2])


def quadrotor(seed: int) -> tuple[Problem, Array, Array]:
    def law(k: int, x: Array) -> Any:
        goal = [1.5, 1, 0.5] * np.sin(0.02 * k * np.array([1.3, 2, 1]))
        wanted = ca.DM(4 * (goal - x[:3]) - 3 * x[3:6] + [0, 0, 9.81])
        own = _equations.rotated(ca.DM([-x[6], *x[7:10]]), wanted).full().ravel()
        tilt = np.array([-own[1], own[0], 0]) / np.linalg.norm(own)
        return [own[2], *([0.01, 0.012, 0.02] * (80 * tilt - 14 * x[10:]))]

    sizes = [3, 3, 4, 3]
    sds = np.repeat([0.1, 0.2, 0.03, 0.1], sizes), np.repeat([1e-3, 1e-2, 3e-4, 2e-2], sizes), 0.02
    return controlled(
        stated("quadrotor", np.zeros((9, 13)), np.eye(13)[6], 0.02, sds, 1, np.zeros((300, 4))), seed, law
    )


def chain(free: int, seed: int) -> tuple[Problem, Array, Array]:
    """Every other position is read."""
    along, sizes = np.arange(1, free + 2), [3 * free + 3, 3 * free]
    places = np.column_stack([0.2 * along, 0 * along, -0.16 * along * (free + 1 - along)])
    read = (np.arange(sum(sizes)) < sizes[0]) & ((np.arange(sum(sizes)) // 3 - free) % 2 == 0)
    u = 0.3 * np.cos(np.outer(np.arange(120), [0.23, 0.31, 0.17]))
    sds = np.repeat([0.02, 0.1], sizes), np.repeat([1e-3, 1e-2], sizes), 0.01
    problem = stated("chain", np.eye(sum(sizes))[read], np.append(places, np.zeros(sizes[1])), 0.2, sds, 4, u)
    return controlled(problem, seed, None)


def tanks(seed: int) -> tuple[Problem, Array, Array]:
    u = 0.2 + 0.1 * np.sin(0.05 * np.arange(300))[:, None]
    problem = stated("tanks", np.kron(np.eye(6), [1, 0.5]), np.tile([1.0, 0], 6), 0.1, (0.1, 0.01, 0.02), 1, u)
    problem.bounds, problem.tuning["x0"] = [(0, None)] * 12, problem.start + 0.05
    return controlled(problem, seed, None)


def estimator(problem: Problem, solver: str) -> mhe.MHE:
    """The pendulum's length is a state to acados, and an unknown here, so that it gets the marginal objective."""
    if problem.name != "pendulum":
        return problem.estimator(solver=solver)
    x, length, u, tuning = ca.SX.sym("x", 4), ca.SX.sym("length"), ca.SX.sym("u"), problem.tuning
    ode = _equations.pendulum(ca.vertcat(x, length), u, ca.exp)[:4]
    model = mhe.Model(x=x, u=u, p=length, p0=[1], ode=ode, y=x[:2])
    unknown = {"length": mhe.Unknown(1, drift=tuning["Q"][4, 4] ** 0.5)}
    return mhe.MHE(model, horizon=HORIZON, solver=solver, estimate=unknown, **tuning | {"Q": tuning["Q"][:4, :4]})


PROBLEMS: dict[str, Callable[[int], tuple[Problem, Array, Array]]] = {
    "pendulum": pendulum,
    "quadrotor": quadrotor,
    "chain of 3 masses": lambda seed: chain(3, seed),
    "chain of 9 masses": lambda seed: chain(9, seed),
    "tanks, about 100 active bounds": tanks,
}


def main() -> bool:
    rival, rows, met = "ACADOS_PYTHON" in os.environ, [], True
    for name, build in PROBLEMS.items():
        times, errors = np.full((2, SEEDS, 3), np.nan)
        for seed in range(SEEDS):
            problem, truth, y = build(seed)
            results = [replay(estimator(problem, solver), y, problem.u) for solver in TARGETS]
            results = [(x, seconds[HORIZON:]) for x, seconds in results]
            results += [_peers.acados(problem, y, "SQP_RTI")[::2]] if rival else []
            states, later = results[0][0].shape[1], slice(len(y) // 2, None)
            for i, (x, seconds) in enumerate(results):
                times[seed, i] = 1e3 * np.mean(seconds)
                errors[seed, i] = np.mean((x[later, :states] - truth[later, :states]) ** 2)
        ms, rmse = np.median(times, axis=0), np.sqrt(errors.mean(axis=0))
        allowed = np.array(list(TARGETS.values())) * (2 if problem.model.bounds["x_0"][0] == 0 else 1)
        met &= not (ms[:2] > allowed * ms[2]).any() and not (rmse[:2] > 1.02 * rmse[2]).any()
        rows.append([name, len(problem.start), *ms, *ms[:2] / ms[2], rmse[:2].max() / rmse[2]])
    show(
        ["", "states", "RTI, ms", "SQP, ms", "acados RTI in C, ms", "RTI / acados", "SQP / acados", "RMSE / acados"],
        rows,
    )
    if not rival:
        print("acados was left out: set ACADOS_PYTHON to an interpreter that has comma-deps-acados and SciPy.")
    return met
