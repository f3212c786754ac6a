"""Stirred reactors in series (A → B → C) and a flash separator whose overhead returns to the first reactor.

A stand-in: the flowsheet follows Liu, Muñoz de la Peña and Christofides (AIChE J. 55, 2009), and every number is our
choice. Each vessel has the mass fractions xA and xB, a temperature T (K) and a heat input (K/h), and reads T and xB.
Each reactor has a feed of pure A. All but the first give off as much product, so that any number see the same flow.
Time is in hours.
"""

from typing import Any

import casadi as ca

from mhe._base import checks
from mhe.models.model import Model

STATES = ("xA", "xB", "T")
FEED, RECYCLE, FEED_TEMPERATURE = 5.0, 50.0, 300.0  # m³/h, m³/h and K; each vessel holds 1 m³
VOLATILITIES = 3.5, 1.0, 0.5
# For each reaction: the rate constant's factor (1/h), the activation temperature (K) and the adiabatic rise (K).
REACTIONS = (1e7, 6000.0, 57.0), (9e6, 7200.0, 67.0)
NOMINAL_HEAT = 360.0
NOMINAL_STATE = 0.1, 0.55, 485.0  # each of three vessels settles near this


def build(reactors: int = 2) -> Model:
    """The whole train, with names such as reactor1_xA and separator_heat."""
    names = _names(reactors)
    x = {name: [ca.SX.sym(f"{name}_{state}") for state in STATES] for name in names}
    heat = {name: ca.SX.sym(f"{name}_heat") for name in names}
    return Model(
        x=[symbol for name in names for symbol in x[name]],
        u=list(heat.values()),
        ode=[_balances(name, x[name], x[names[i - 1]], heat[name]) for i, name in enumerate(names)],
        y={f"{name}_{state}": x[name][STATES.index(state)] for name in names for state in ("T", "xB")},
        bounds={f"{name}_{state}": (0, 1) for name in names for state in STATES[:2]},
    )


def vessels(reactors: int = 2) -> dict[str, tuple[Model, dict[str, str]]]:
    """The same train by vessel: its model, and the coupling of its inputs to the vessel upstream."""
    names, found = _names(reactors), {}
    for i, name in enumerate(names):
        x, inlet = ([ca.SX.sym(state + suffix) for state in STATES] for suffix in ("", "_in"))
        heat = ca.SX.sym("heat")
        model = Model(
            x=x,
            u=[heat, *inlet],
            ode=_balances(name, x, inlet, heat),
            y={"T": x[2], "xB": x[1]},
            bounds={"xA": (0, 1), "xB": (0, 1)},
        )
        found[name] = model, {f"{state}_in": f"{names[i - 1]}.{state}" for state in STATES}
    return found


def _names(reactors: int) -> list[str]:
    count = checks.whole("reactors", reactors, minimum=1, maximum=1000)
    return [*(f"reactor{i + 1}" for i in range(count)), "separator"]


def _balances(name: str, own: list[Any], upstream: list[Any], heat: Any) -> Any:
    x, inlet, heating = ca.vertcat(*own), ca.vertcat(*upstream), ca.vertcat(0, 0, heat)
    if name == "separator":
        return (FEED + RECYCLE) * (inlet - x) - RECYCLE * (_vapour(x) - x) + heating
    inflow = RECYCLE * (_vapour(inlet) - x) if name == "reactor1" else (FEED + RECYCLE) * (inlet - x)
    first, second = (factor * ca.exp(-activation / x[2]) * x[i] for i, (factor, activation, _) in enumerate(REACTIONS))
    reaction = ca.vertcat(-first, first - second, REACTIONS[0][2] * first + REACTIONS[1][2] * second)
    return inflow + FEED * (ca.DM([1, 0, FEED_TEMPERATURE]) - x) + reaction + heating


def _vapour(x: Any) -> Any:
    a, b, c = VOLATILITIES
    total = a * x[0] + b * x[1] + c * (1 - x[0] - x[1])
    return ca.vertcat(a * x[0] / total, b * x[1] / total, x[2])
