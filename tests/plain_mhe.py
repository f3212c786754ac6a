"""The classical MHE of the Temperature Control Lab, from CasADi and IPOPT alone. It shares no code with `mhe`.

The tuning is that of examples/tclab.toml. The variables ξ are four temperatures and the parameters U, alpha1, alpha2
and tau. Over a window, with one set of parameters and RK4 as F, it minimises

    ‖ξ₀ − mean‖²(cov⁻¹) + Σ ‖xₖ₊₁ − F(ξₖ)‖²(Q⁻¹) / Δtₖ + Σ ‖yₖ − C ξₖ‖²(R⁻¹)
"""

from functools import cache

import casadi as ca
import numpy as np

HORIZON = 10
PARAMETERS, LOWEST = [10, 0.01, 0.0075, 20], [0, 0, 0, 1]
PRIOR_SD = np.array([1, 1, 1, 1, 5, 0.005, 0.005, 10])
NOISE_SD, SENSOR_SD = np.array([0.05, 0.05, 0.02, 0.02]), 0.15
C = np.eye(8)[2:4]


def rates(x, parameters, heat, room):
    (H1, H2, T1, T2), (U, alpha1, alpha2, tau) = ca.vertsplit(x), ca.vertsplit(parameters)

    def flux(hot, cold):
        return U * (hot - cold) + 0.9 * 5.67e-8 * ((hot + 273.15) ** 4 - (cold + 273.15) ** 4)

    first = alpha1 * heat[0] - 1e-3 * flux(H1, room) - 2e-4 * flux(H1, H2)
    second = alpha2 * heat[1] - 1e-3 * flux(H2, room) - 2e-4 * flux(H2, H1)
    return ca.vertcat(first / 2, second / 2, (H1 - T1) / tau, (H2 - T2) / tau)


@cache
def step():
    """(ξ, heat, Δt, room) → the next ξ and its Jacobian, by two steps of RK4."""
    start, heat, dt, room = ca.SX.sym("start", 8), ca.SX.sym("heat", 2), ca.SX.sym("dt"), ca.SX.sym("room")
    x, rest, h = start[:4], (start[4:], heat, room), dt / 2
    for _ in range(2):
        k1 = rates(x, *rest)
        k2 = rates(x + h / 2 * k1, *rest)
        k3 = rates(x + h / 2 * k2, *rest)
        k4 = rates(x + h * k3, *rest)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    end = ca.vertcat(x, start[4:])
    return ca.Function("step", [start, heat, dt, room], [end, ca.jacobian(end, start)])


@cache
def solver():
    """The variables are the parameters and each node's temperatures. A node with `used` = 0 is yet to come."""
    nodes = HORIZON + 1
    parameters, x = ca.SX.sym("parameters", 4), ca.SX.sym("x", 4, nodes)
    mean, whiten, room = ca.SX.sym("mean", 8), ca.SX.sym("whiten", 8, 8), ca.SX.sym("room")
    rows = ca.SX.sym("rows", 6, nodes)
    y, heat, dt, used = rows[:2, :], rows[2:4, :], rows[4, :], rows[5, :]
    cost = ca.sumsqr(whiten @ (ca.vertcat(x[:, 0], parameters) - mean))
    for k in range(nodes):
        cost += used[k] * ca.sumsqr((y[:, k] - x[2:, k]) / SENSOR_SD)
    for k in range(HORIZON):
        ahead = step()(ca.vertcat(x[:, k], parameters), heat[:, k], dt[k], room)[0][:4]
        cost += ca.sumsqr((x[:, k + 1] - ahead) / ca.DM(NOISE_SD)) / dt[k]
    data = ca.vertcat(mean, ca.vec(whiten), room, ca.vec(rows))
    options = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.mu_init": 1e-6}
    return ca.nlpsol("window", "ipopt", {"x": ca.vertcat(parameters, ca.vec(x)), "p": data, "f": cost}, options)


def estimates(y, u, t):
    """Each row's estimate of ξ. The lab starts at rest, at the temperature of the room."""
    room, dt = y[0].mean(), np.append(np.diff(t), 1)
    mean, cov = np.array([*y[0], *y[0], *PARAMETERS]), np.diag(PRIOR_SD**2)
    parameters, x, found = mean[4:], np.tile(mean[:4], (HORIZON + 1, 1)), []
    for now in range(len(y)):
        first = max(0, now - HORIZON)
        if first:
            # One step of the EKF over the node that leaves, linearised at its last estimate.
            k, point = first - 1, np.concatenate([x[0], parameters])
            gain = cov @ C.T @ np.linalg.inv(C @ cov @ C.T + SENSOR_SD**2 * np.eye(2))
            mean, cov = mean + gain @ (y[k] - C @ mean), cov - gain @ C @ cov
            ahead, A = (part.full() for part in step()(point, u[k], dt[k], room))
            mean, cov = ahead[:, 0] + A @ (mean - point), A @ cov @ A.T + dt[k] * np.diag([*NOISE_SD**2, 0, 0, 0, 0])
            x = np.vstack([x[1:], x[-1]])
        rows = np.tile([0.0, 0, 0, 0, 1, 0], (HORIZON + 1, 1))
        rows[: now + 1 - first] = np.column_stack([y, u, dt, np.ones(len(y))])[first : now + 1]
        data = np.concatenate([mean, np.linalg.inv(np.linalg.cholesky(cov)).ravel("F"), [room], rows.ravel()])
        best = solver()(x0=np.append(parameters, x), p=data, lbx=LOWEST + [-np.inf] * x.size)["x"].full().ravel()
        assert solver().stats()["success"]
        parameters, x = best[:4], best[4:].reshape(-1, 4)
        found.append(np.concatenate([x[now - first], parameters]))
    return np.array(found)
