"""The same problems in do-mpc, in hand-written CasADi, and in acados. Each returns estimates and seconds a sample."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.problems import Problem, timed
from mhe._base.buffered import Buffered
from mhe._base.checks import Array


def do_mpc(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Its default objective and collocation, with the initial covariance as the fixed arrival weight."""
    import do_mpc as peer

    tuning, nu, dt = problem.tuning, problem.u.shape[1], problem.tuning["dt"]
    model = peer.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (len(problem.start), 1)), model.set_variable("_tvp", "u", (max(nu, 1), 1))
    model.set_rhs("x", problem.model.dynamics(x, [], u[:nu, 0], [])[0], process_noise=True)
    model.set_meas("y", problem.model.output(x, [], u[:nu, 0], []))
    model.setup()
    estimator = peer.estimator.MHE(model)
    estimator.set_param(n_horizon=problem.horizon, t_step=dt, meas_from_data=True)
    estimator.settings.supress_ipopt_output()
    inverse = np.linalg.inv
    estimator.set_default_objective(inverse(tuning["P0"]), inverse(tuning["R"]), P_w=inverse(tuning["Q"]) * dt**2)
    inputs = estimator.get_tvp_template()

    def held(now: Any) -> Any:
        for j in range(problem.horizon if nu else 0):
            inputs["_tvp", j, "u"] = problem.u[max(round(np.sum(now) / dt) - problem.horizon + j, 0)]
        return inputs

    estimator.set_tvp_fun(held)
    estimator.bounds["lower", "_x", "x"], estimator.bounds["upper", "_x", "x"] = problem.model.limits(
        problem.model.states
    )
    estimator.setup()
    estimator.x0 = np.array(tuning["x0"], dtype=float)
    estimator.set_initial_guess()
    return timed(lambda reading, _: estimator.make_step(reading).ravel(), y, problem.u)


def by_hand(problem: Problem, y: Array, solver: str) -> tuple[Array, Array]:
    """Multiple shooting through buffered calls, from the first full window on, with an EKF arrival cost."""
    tuning, C, N, n = problem.tuning, problem.C, problem.horizon, len(problem.start)
    element, slopes = _element(problem)
    nv = element.size1_in(1)
    X, W, V = ca.SX.sym("x", n, N + 1), ca.SX.sym("w", n, N), ca.SX.sym("v", nv, N)
    Y, U = ca.SX.sym("y", len(C), N + 1), ca.SX.sym("u", problem.u.shape[1], N)
    mean, weight = ca.SX.sym("mean", n), ca.SX.sym("weight", n, n)
    misses = (Y - ca.sparsify(ca.DM(C)) @ X - problem.offset) / np.sqrt(tuning["R"][0, 0])
    cost = ca.bilin(weight, X[:, 0] - mean) + ca.sumsqr(misses) + ca.sumsqr(W)
    variables, equations = [], []
    for k in range(N):
        residual, end = element(X[:, k], V[:, k], U[:, k])
        variables += [X[:, k], W[:, k], V[:, k]]
        equations += [X[:, k + 1] - end - np.sqrt(np.diag(tuning["Q"])) * W[:, k], residual]
    g = ca.vertcat(*equations)
    program = {"x": ca.vertcat(*variables, X[:, N]), "p": ca.veccat(Y, U, mean, weight), "f": cost, "g": g}
    options: dict[str, Any] = {"print_time": False, solver: {"print_level": 0, "tol": 1e-6, "mu_init": 1e-3}}
    if solver == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * g.numel()}
    else:
        options[solver]["sb"] = "yes"
    solve, derive = Buffered(ca.nlpsol("window", solver, program, options)), Buffered(slopes)
    guess, known, lower, upper = solve.inputs[:4]
    width = 2 * n + nv
    states = width * np.arange(N + 1)[:, None] + np.arange(n)
    lower[:], upper[:] = -np.inf, np.inf
    lower[states], upper[states] = problem.model.limits(problem.model.states)
    early, guess[states] = _start(problem, y)
    centre, P, done = np.array(tuning["x0"], dtype=float), tuning["P0"], list(early)

    def step(_: Array, held: Array) -> Array:
        nonlocal centre, P
        first = len(done) - N
        known[:] = np.concatenate(
            [y[first : first + N + 1], problem.u[first : first + N], centre, np.linalg.inv(P)], None
        )
        solve.call()
        solution = solve.outputs[0]
        done.append(solution[-n:].copy())
        derive.inputs[0][:] = np.concatenate([solution[:n], solution[2 * n : width], problem.u[first]])
        derive.call()
        end, both = derive.outputs[0], derive.outputs[1].reshape(n + nv, n + nv)
        A = both[:n, :n] - both[:n, n:] @ np.linalg.solve(both[n:, n:], both[n:, :n]) if nv else both
        K = np.linalg.solve(C @ P @ C.T + tuning["R"], C @ P).T
        centre, P = end + A @ (done[first] - solution[:n]), A @ (P - K @ C @ P) @ A.T + tuning["Q"]
        guess[:-width], guess[-width:] = solution[width:], solution[-width:]
        return done[-1]

    estimates, seconds = timed(step, y[N:], problem.u[N:])
    return np.vstack([early, estimates]), seconds


def _start(problem: Problem, y: Array) -> tuple[Array, Array]:
    """The estimates before the first full window, and a guess of that window: a fixed-size problem cannot make them."""
    estimator, rows = problem.estimator(), slice(problem.horizon + 1)
    return estimator.run(y[rows], problem.u[rows]).x[:-1], estimator.window().x


def _element(problem: Problem) -> tuple[ca.Function, ca.Function]:
    """One RK4 step, or one two-stage Radau step if the model is stiff; and its end point with all derivatives."""
    n, h = len(problem.start), problem.tuning["dt"]
    x, v, u = ca.SX.sym("x", n), ca.SX.sym("v", 2 * n * (problem.rk4_steps > 1)), problem.model.u

    def f(state: Any) -> Any:
        return problem.model.dynamics(state, [], u, [])[0]

    if v.numel():
        first, second = f(x + v[:n]), f(x + v[n:])
        residual, end = v - h * ca.vertcat((5 * first - second) / 12, (3 * first + second) / 4), x + v[n:]
    else:
        k2 = f(x + h / 2 * f(x))
        k3 = f(x + h / 2 * k2)
        residual, end = v, x + h / 6 * (f(x) + 2 * (k2 + k3) + f(x + h * k3))
    slopes = ca.densify(ca.jacobian(ca.vertcat(end, residual), ca.vertcat(x, v)).T)
    element = ca.Function("element", [x, v, u], [residual, end], {"cse": True})
    return element, ca.Function("slopes", [ca.vertcat(x, v, u)], [end, slopes], {"cse": True})


def acados(problem: Problem, y: Array, solver: str) -> tuple[Array, Array, Array]:
    """In the interpreter that ACADOS_PYTHON names. Also returns the seconds inside its C code."""
    python = os.environ["ACADOS_PYTHON"]
    lower, upper = np.clip(problem.model.limits(problem.model.states), -1e3, 1e3)
    early, guess = _start(problem, y)
    data = {key: getattr(problem, key) for key in ("name", "C", "offset", "u", "horizon", "rk4_steps")}
    data |= {**problem.tuning, "y": y, "lower": lower, "upper": upper, "early": early, "guess": guess}
    libraries = subprocess.check_output([python, "-c", "import acados; print(acados.LIB_DIR)"], text=True).strip()
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **data)
        command = [python, str(Path(__file__).with_name("_acados.py")), "problem.npz", solver, "result.npz"]
        environment = os.environ | {"LD_LIBRARY_PATH": libraries}
        finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if finished.returncode:
            raise RuntimeError(f"acados failed:\n{finished.stdout[-1000:]}{finished.stderr[-2000:]}")
        with np.load(Path(folder, "result.npz")) as result:
            return result["estimates"], result["seconds"], result["inside"]
