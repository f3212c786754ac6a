"""Simulated moving bed chromatography: a ring of eight columns that separates A (weakly adsorbed) from B.

Two columns form each of the zones I to IV. Desorbent enters before I, the extract (B) leaves after I, the feed enters
before III and the raffinate (A) leaves after III. Each column is a row of upwind cells, which is our own choice:

    dq/dt = k (q*(c) − q),    dc/dt = (cells v/L) (c upstream − c) − (1 − ε)/ε dq/dt

The states stay with their columns. The ports move instead, through the input `switches`, so a port switch is an
ordinary change of input and needs no jump in the state or its covariance.

Case 1 has the glucose and fructose data of Klatt et al. as CADET-SMB gives them, with instant equilibrium in place of
film transfer. Case 2 has those of Tae Hoon Oh's public simulator (2021). Case 3, the bi-naphthol separation of Pais,
Loureiro and Rodrigues, is recalled and unconfirmed. None is the plant of Küpper et al. (J. Process Control 19, 2009).
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe.models.model import Model
from mhe.models.plants._stages import numbered, symbols

COLUMNS = 8
INPUTS = ("switches", "v_I", "v_II", "v_III", "v_IV", "feed_A", "feed_B")


@dataclass(frozen=True)
class _Case:
    length: float  # m
    voidage: float
    period: float  # s
    velocities: Array  # m/s, between the particles
    feed: float
    constants: dict[str, float]


def _velocities(flows: list[float], voidage: float) -> Array:
    """From cm³/s, in a column 2.6 cm across."""
    return 0.01 * np.array(flows) / (voidage * np.pi * 1.3**2)


_CASES = {
    1: _Case(0.536, 0.38, 1552, _velocities([0.1395, 0.1047, 0.1247, 0.0981], 0.38), 0.5, {"HA": 0.28, "HB": 0.54}),
    2: _Case(
        1, 0.66, 120, np.array([0.022, 0.013, 0.014, 0.010]), 1, {"HA": 1, "HB": 2.5, "bA": 0.2, "bB": 0.5, "k": 2}
    ),
    3: _Case(
        0.105,
        0.4,
        180,
        _velocities([56.83, 38.85, 42.49, 35.38], 0.4) / 60,
        2.9,
        {"HA": 2.69, "HB": 3.73, "bA": 0.0336, "bB": 0.0466, "k": 0.1},
    ),
}


def build(case: int = 2, cells: int = 11) -> Model:
    """`cells` a column; 32 `cells` states (352 by default), or half as many in case 1. Time is in s.

    states      cA_j, cB_j (liquid) and, but for case 1, qA_j, qB_j (solid), for cell j = 1 to 8 `cells`
    inputs      `switches`, the number of port switches so far; the zones' velocities (m/s); the feed's concentrations
    parameters  Henry constants HA, HB; isotherm constants bA, bB in q* = H c/(1 + bA cA + bB cB); the rate k (1/s)
    outputs     both components in the extract, in the raffinate, and at the fixed outlet of column 8
    """
    data, cells = _case(case), checks.whole("cells", cells, minimum=1, maximum=200)
    kinds = ("cA", "cB") if case == 1 else ("cA", "cB", "qA", "qB")
    names = numbered(kinds, COLUMNS * cells)
    x, u, p = symbols(names), symbols(INPUTS), symbols(data.constants)
    state = ca.horzsplit(ca.reshape(x, len(kinds), -1))
    velocities, feed, phase_ratio = u[1:5], u[5:], (1 - data.voidage) / data.voidage
    turn = ca.floor(u[0]) - COLUMNS * ca.floor(u[0] / COLUMNS)
    ode, extract, raffinate = [], 0, 0
    for column in range(COLUMNS):
        # place[i] is 1 while this column is number i + 1 counted from the desorbent port.
        place = [turn == (column - i) % COLUMNS for i in range(COLUMNS)]
        velocity = sum(place[i] * velocities[i // 2] for i in range(COLUMNS))
        added = place[4] * (velocities[2] - velocities[1])
        carried = velocity - added - place[0] * (velocities[0] - velocities[3])
        inflow = carried * state[column * cells - 1][:2] + added * feed
        for cell in state[column * cells : (column + 1) * cells]:
            outflow = velocity * cell[:2]
            transport, inflow = cells / data.length * (inflow - outflow), outflow
            if case == 1:
                ode.append(transport / (1 + phase_ratio * p))
            else:
                uptake = p[4] * (_isotherm(case, cell[:2], p) - cell[2:])
                ode += [transport - phase_ratio * uptake, uptake]
        extract, raffinate = extract + place[1] * cell[:2], raffinate + place[5] * cell[:2]
    ports = {"extract": extract, "raffinate": raffinate, "ring": state[-1]}
    return Model(
        x=x,
        u=u,
        p=p,
        p0=data.constants,
        ode=ca.vertcat(*ode),
        y={f"{port}_{component}": c[i] for port, c in ports.items() for i, component in enumerate("AB")},
        bounds=dict.fromkeys([*names, *data.constants], (0, None)),
    )


def schedule(t: Any, case: int = 2) -> Array:
    """The nominal inputs at the times `t` (s), a row each. The ports switch every 1552, 120 or 180 s, by case.

    An input is held from one sample to the next, so every switch must fall on a sample.
    """
    data = _case(case)
    switches = np.floor(checks.series("t", t, ["time"]) / data.period + 1e-9)
    return np.hstack([switches, np.tile([*data.velocities, data.feed, data.feed], (len(switches), 1))])


def _case(case: int) -> _Case:
    return _CASES[checks.whole("case", case, minimum=1, maximum=3)]


def _isotherm(case: int, c: Any, p: Any) -> Any:
    loading = p[:2] * c / (1 + ca.dot(p[2:4], c))
    return loading + ca.DM([0.1, 0.3]) * c / (1 + c[0] + 3 * c[1]) if case == 3 else loading
