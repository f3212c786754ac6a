"""The benchmark problems' dx/dt, for arrays or symbols with the `exp` to match. acados' environment reads them too."""

from typing import Any

import casadi as ca


def batch(x: Any, u: Any, exp: Any) -> Any:
    split, join = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-split, split - 2 * join, split + join]


def cstr(x: Any, u: Any, exp: Any) -> Any:
    reaction = 7.2e10 * exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 5e4 / 239 * reaction + 5e4 / 23900 * (u[0] - x[1])]


def column(x: Any, u: Any, exp: Any) -> Any:
    lifted = u[1] * 1.5 * x[:-1] / (1 + 0.5 * x[:-1]) - u[0] * x[1:]
    lifted[:20] -= x[1:21]
    gain = 0 * x
    gain[1:] += lifted
    gain[:-1] -= lifted
    gain[0] -= (1 + u[0] - u[1]) * x[0]
    gain[20] += 0.5
    gain[-1] -= (u[1] - u[0]) * x[-1]
    return 2 * gain


# The rest take only symbols.


def pendulum(x: Any, u: Any, exp: Any) -> Any:
    """A pole of 0.1 kg on a cart of 1 kg. The last state is the pole's length."""
    sine, cosine, length = ca.sin(x[1]), ca.cos(x[1]), x[4]
    cart = (u[0] + 0.1 * sine * (9.81 * cosine - length * x[3] ** 2)) / (1 + 0.1 * sine**2)
    return [x[2], x[3], cart, (cart * cosine + 9.81 * sine) / length, 0]


def rotated(q: Any, vector: Any) -> Any:
    return vector + 2 * ca.cross(q[1:], ca.cross(q[1:], vector) + q[0] * vector)


def quadrotor(x: Any, u: Any, exp: Any) -> Any:
    """Position, velocity, quaternion and body rates, under a thrust and three torques."""
    speed, q, spin, inertia = x[3:6], x[6:10], x[10:], ca.DM([0.01, 0.012, 0.02])
    drag = 0.1 * ca.sqrt(0.01 + ca.sumsqr(speed)) * speed
    turning = ca.vertcat(-ca.dot(q[1:], spin), q[0] * spin + ca.cross(q[1:], spin)) / 2
    lift = rotated(q, ca.vertcat(0, 0, u[0])) - ca.DM([0, 0, 9.81])
    return ca.vertcat(speed, lift - drag, turning, (u[1:] - ca.cross(spin, inertia * spin)) / inertia)


def quadrotor_readings(x: Any) -> Any:
    """Position, gyroscope and magnetometer."""
    return ca.vertcat(x[:3], x[10:], rotated(ca.vertcat(-x[6], x[7:10]), ca.SX([0.6, 0, -0.8])))


def chain(x: Any, u: Any, exp: Any) -> Any:
    """Masses on springs, from a wall to an end whose velocity is u: all their positions, and then the velocities."""
    count = (x.numel() + 3) // 6
    places, speeds = ca.horzcat(ca.DM.zeros(3), ca.reshape(x[: 3 * count], 3, count)), x[3 * count :]
    links = places[:, 1:] - places[:, :-1]
    tension = links * ca.repmat(1 / 0.033 - 1 / ca.sqrt(ca.sum1(links**2)), 3, 1)
    weight = ca.repmat(ca.DM([0, 0, 9.81]), count - 1, 1)
    return ca.vertcat(speeds, u, ca.vec(tension[:, 1:] - tension[:, :-1]) - weight - 0.2 * speeds)


def tanks(x: Any, u: Any, exp: Any) -> Any:
    """Twelve tanks, each of which passes half of its outflow on. Pumps keep every second one empty."""
    flows = [(3 if i % 2 else 0.3) * x[i] / (1 + x[i] / 2) for i in range(12)]
    return [(-0.25 if i % 2 else u[0]) - flows[i] + (flows[i - 1] / 2 if i else 0) for i in range(12)]
