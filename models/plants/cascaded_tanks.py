"""A grey-box model of the cascaded tanks benchmark (Schoukens, Mattsson, Wigren and Noël), with overflow.

    dx1/dt = k4 (u − u0) − k1 √x1 − spill(x1)
    dx2/dt = k2 (k1 √x1 + caught · spill(x1)) − k3 √x2 − spill(x2)
    level  = min(10, offset + gain · x2 + bend · x2² + jump · tanh((x2 − jump_at) / jump_width))

Torricelli's law for the outlets, the overflow and the sensor's limit are the benchmark's. The pump's dead band, the
weirs and the sensor's curve are our own; the curve has a jump because the estimation record shows one near half scale.
The default values are round guesses from which to start a fit, not measurements.
"""

import casadi as ca

from mhe.models.model import Model

BRIM, SENSOR_LIMIT = 10.0, 10.0
WEIR_RATE, WEIR_WIDTH = 1.0, 0.02  # 1/s, and in units of level


def build() -> Model:
    """States x1, x2 (the levels, with each brim at 10), input u (pump volts), output level (volts); time in seconds."""
    guesses = {"k1": 0.05, "k2": 1, "k3": 0.05, "k4": 0.04, "u0": 0, "caught": 0.5}
    guesses |= {"offset": 0, "gain": 1, "bend": 0, "jump": 0.1, "jump_at": 5.5, "jump_width": 0.5}
    x1, x2, u = (ca.SX.sym(name) for name in ("x1", "x2", "u"))
    k1, k2, k3, k4, u0, caught, offset, gain, bend, jump, jump_at, jump_width = p = list(map(ca.SX.sym, guesses))
    between, spilt = k1 * _root(x1), _spill(x1)
    sensed = offset + gain * x2 + bend * x2**2 + jump * ca.tanh((x2 - jump_at) / jump_width)
    return Model(
        x=[x1, x2],
        u=[u],
        p=p,
        p0=guesses,
        ode=[k4 * (u - u0) - between - spilt, k2 * (between + caught * spilt) - k3 * _root(x2) - _spill(x2)],
        y={"level": ca.fmin(sensed, SENSOR_LIMIT)},
        bounds={**dict.fromkeys(("k1", "k2", "k3", "k4"), (0, None)), "caught": (0, 1), "jump_width": (0.05, None)},
    )


def _root(level: ca.SX) -> ca.SX:
    """√level, but with a finite slope in an empty tank."""
    return level / (level**2 + 1e-4) ** 0.25


def _spill(level: ca.SX) -> ca.SX:
    """Nothing below the brim and a steep ramp above it, with the corner rounded."""
    above = (level - BRIM) / WEIR_WIDTH
    return WEIR_RATE * WEIR_WIDTH * ca.logsumexp(ca.vertcat(0, above))
