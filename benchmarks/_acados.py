"""MHE in acados, from the comma-deps-acados wheel. It has its own CasADi, so it runs in an environment of its own.

Usage: python _acados.py PROBLEM.npz SOLVER RESULT.npz, in a scratch folder.
"""

import os
import sys
from time import perf_counter
from typing import Any

import _equations
import acados
import casadi as ca
import numpy as np
from acados.acados_template import AcadosOcp, AcadosOcpSolver
from scipy.linalg import block_diag

MOST_EXPLICIT_STEPS = 10


def build(data: Any, kind: str) -> Any:
    """The noise is a control, spread over the interval."""
    C, n, horizon, dt = data["C"], len(data["x0"]), int(data["horizon"]), float(data["dt"])
    x, rate, w, u = (ca.SX.sym(*spec) for spec in (("x", n), ("rate", n), ("w", n), ("u", max(data["u"].shape[1], 1))))
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    slope = getattr(_equations, str(data["name"]))(x, u, ca.exp)
    model.name, model.x, model.xdot, model.u, model.p = "window", x, rate, w, u
    model.f_expl_expr = (ca.vertcat(*slope) if isinstance(slope, list) else slope) + w / dt
    model.f_impl_expr = rate - model.f_expl_expr
    ocp.dims.N, options.tf, ocp.parameter_values = horizon, horizon * dt, np.zeros(u.numel())
    cost.cost_type_0 = cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu = np.vstack([C, np.zeros((n, n))]), np.vstack([0 * C, np.eye(n)])
    cost.Vx_0, cost.Vu_0, cost.Vx_e = np.vstack([cost.Vx, np.eye(n)]), np.vstack([cost.Vu, np.zeros((n, n))]), C
    if readings := getattr(_equations, f"{data['name']}_readings", None):
        cost.cost_type_0 = cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
        model.cost_y_expr_e, model.cost_y_expr = readings(x), ca.vertcat(readings(x), w)
        model.cost_y_expr_0 = ca.vertcat(model.cost_y_expr, x)
    # acados multiplies stage costs by the step length.
    cost.W_e = np.linalg.inv(data["R"])
    cost.W = block_diag(cost.W_e, np.linalg.inv(data["Q"])) / dt
    cost.W_0 = block_diag(cost.W, np.linalg.inv(data["P0"]) / dt)
    cost.yref_0, cost.yref, cost.yref_e = (np.zeros(len(W)) for W in (cost.W_0, cost.W, cost.W_e))
    bounded = np.flatnonzero(data["upper"] - data["lower"] < 2e3)
    for stage in ("_0", "", "_e") if bounded.size else ():
        for field, value in (("idxbx", bounded), ("lbx", data["lower"][bounded]), ("ubx", data["upper"][bounded])):
            setattr(limits, field + stage, value)
    stiff = data["rk4_steps"] > MOST_EXPLICIT_STEPS
    options.sim_method_num_steps = 1 if stiff else int(data["rk4_steps"])
    options.integrator_type, options.sim_method_num_stages = ("IRK", 2) if stiff else ("ERK", 4)
    options.collocation_type = "GAUSS_RADAU_IIA" if stiff else "GAUSS_LEGENDRE"
    options.qp_solver, options.hpipm_mode, options.qp_solver_warm_start = "PARTIAL_CONDENSING_HPIPM", "SPEED", 1
    options.hessian_approx, options.nlp_solver_type, options.tol = "GAUSS_NEWTON", kind, 1e-4
    ocp.acados_include_path, ocp.acados_lib_path = acados.INCLUDE_DIR, acados.LIB_DIR
    return AcadosOcpSolver(ocp, json_file="window.json")


def replay(data: Any, solver: Any) -> dict[str, Any]:
    """Starts once the window is full. The arrival cost is an EKF step, linearised at the smoothed state."""
    C, R, Q, n, N, dt = data["C"], data["R"], data["Q"], len(data["x0"]), int(data["horizon"]), float(data["dt"])
    y, u = data["y"] - data["offset"], data["u"] if data["u"].shape[1] else np.zeros((len(data["y"]), 1))
    mean, P, W = data["x0"], data["P0"], block_diag(np.linalg.inv(R), np.linalg.inv(Q), np.eye(n)) / dt
    references = np.hstack([y, np.zeros((len(y), n))])
    path, x = list(data["guess"]), ca.SX.sym("x", n)
    readings = getattr(_equations, f"{data['name']}_readings", None)
    slopes = readings and ca.Function("slopes", [x], [ca.jacobian(readings(x), x)])
    estimates, seconds, inside = np.full((len(y), n), np.nan), [], []
    estimates[:N] = data["early"]
    for k in range(N, len(y)):
        began = perf_counter()
        W[-n:, -n:] = np.linalg.inv(P) / dt
        solver.cost_set(0, "W", W, api="new")
        solver.set(0, "yref", np.concatenate([references[k - N], mean]))
        for j in range(N + 1):
            solver.set(j, "x", path[j])
            if j:
                solver.set(j, "yref", references[k - N + j] if j < N else y[k])
            if j < N and data["u"].shape[1]:
                solver.set(j, "p", u[k - N + j])
        solver.solve()
        path = [solver.get(j, "x") for j in range(N + 1)]
        estimates[k], A = path[N], solver.get_from_qp_in(0, "A")
        C = slopes(path[0]).full() if slopes else C
        K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        mean, P = path[1] - solver.get(0, "u") + A @ (estimates[k - N] - path[0]), A @ (P - K @ C @ P) @ A.T + Q
        path = [*path[1:], path[N]]
        seconds.append(perf_counter() - began)
        inside.append(float(np.sum(solver.get_stats("time_tot"))))
    return {"estimates": estimates, "seconds": seconds, "inside": inside}


if __name__ == "__main__":
    # With the renderer named, acados does not try to download one.
    os.environ |= {"ACADOS_SOURCE_DIR": acados.DIR, "TERA_PATH": acados.TERA_PATH}
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = acados.TEMPLATE_DIR
    problem = dict(np.load(sys.argv[1]))
    np.savez(sys.argv[3], **replay(problem, build(problem, sys.argv[2])))
