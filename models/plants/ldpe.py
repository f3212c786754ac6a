"""A tubular reactor for low-density polyethylene: a stand-in, with three jacketed zones of mixed cells.

It is of the class used by Zavala and Biegler (Comput. Chem. Eng. 33, 2009), but it is not their reactor. The constants
of propagation and termination are recalled from Buback and co-workers, and unconfirmed. All other numbers are our own.

Two peroxides start the chains: a fast one at the inlet, and a slow one at the start of every zone. The radicals are
quasi-steady, λ = √(0.8 (k1 I1 + k2 I2)/kt), and ethylene reacts at kp M λ. Each jacket runs against the flow. The
reactor can run away if a dose is raised by half.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe.models.model import Model
from mhe.models.plants._stages import numbered, settle, symbols

INPUTS = {"fast_dose": 400.0, "dose_1": 200.0, "dose_2": 200.0, "dose_3": 200.0, "feed_T": 423.15, "coolant_T": 433.15}

_KINDS = ("I1", "I2", "M", "S", "chains", "T", "Tj")
_PARAMETERS = {"U1": 1000.0, "U2": 1000.0, "U3": 1000.0}
# (A, E in J/mol, ΔV in cm³/mol) of propagation, termination and the two peroxides' decay.
_ARRHENIUS = ((1.88e7, 34300, -27), (8.11e8, 4600, 15.6), (1e14, 120000, 3), (2e15, 153000, 10))
_BAR, _DIAMETER, _ZONE_LENGTH = 2200, 0.05, 500
_FLOW, _DENSITY, _HEAT_CAPACITY = 12, 520, 2600
_COOLANT_FLOW, _COOLANT_MASS, _COOLANT_HEAT_CAPACITY = 15, 1400, 4300  # of one zone
_MOLAR_MASS, _AGENT = 28.05, 0.1
_ETHYLENE = _DENSITY / _MOLAR_MASS


def build(cells: int = 14) -> Model:
    """`cells` a zone, with 7 states each (294 by default). Time is in s.

    states      in cell j: the peroxides I1_j, I2_j (µmol/L); ethylene M_j, transfer agent S_j, dead chains_j (mol/L);
                the fluid's T_j and the jacket's Tj_j (K)
    inputs      those in `INPUTS`, which holds their nominal values; doses are in µmol/L of the stream
    parameters  U1, U2, U3: each zone's heat-transfer coefficient, W/(m² K), which fouling lowers
    outputs     in each zone, T near the peak, half way and at the end; and the conversion at the outlet
    """
    cells = checks.whole("cells", cells, minimum=2, maximum=200)
    names = numbered(_KINDS, 3 * cells)
    x, u, U = symbols(names), symbols(INPUTS), symbols(_PARAMETERS)
    state = ca.vertsplit(x, len(_KINDS))
    volume, wall = np.pi * _DIAMETER**2 / 4 * _ZONE_LENGTH / cells, np.pi * _DIAMETER * _ZONE_LENGTH / cells
    upstream, ode = ca.vertcat(u[0], 0, _ETHYLENE, _AGENT, 0, u[4]), []
    for j, cell in enumerate(state):
        zone, place = divmod(j, cells)
        if place == 0:
            upstream[1] += u[1 + zone]
        coolant = u[5] if place == cells - 1 else state[j + 1][6]
        heat = U[zone] * wall * (cell[5] - cell[6])
        fluid = (upstream - cell[:6]) * _FLOW / (_DENSITY * volume) + _reactions(cell)
        fluid[5] -= heat / (_DENSITY * _HEAT_CAPACITY * volume)
        ode += [fluid, (_COOLANT_FLOW * (coolant - cell[6]) + heat / _COOLANT_HEAT_CAPACITY) * cells / _COOLANT_MASS]
        upstream = cell[:6]
    places = sorted({max(1, round(2 * cells / 7)), (cells + 1) // 2, cells})
    sensors = [zone * cells + place for zone in range(3) for place in places]
    return Model(
        x=x,
        u=u,
        p=U,
        p0=_PARAMETERS,
        ode=ca.vertcat(*ode),
        y={**{f"T_{j}": state[j - 1][5] for j in sensors}, "conversion": 1 - state[-1][2] / _ETHYLENE},
        bounds=dict.fromkeys([*names, *_PARAMETERS], (0, None)),
    )


def steady_state(model: Model) -> Array:
    """The state at the nominal inputs and the model's `p0`, 3,000 s after a start from a tube full of feed."""
    cell = [0, 0, _ETHYLENE, _AGENT, 0, INPUTS["feed_T"], INPUTS["coolant_T"]]
    return settle(model, np.tile(cell, len(model.states) // len(cell)), INPUTS, 3000)


def _reactions(cell: Any) -> Any:
    """What the chemistry adds to the rates of I1, I2, M, S, chains and T."""
    I1, I2, M, S, _, T, _ = ca.vertsplit(cell)
    kp, kt, k1, k2 = (A * ca.exp(-(E + 0.1 * volume * _BAR) / (8.314 * T)) for A, E, volume in _ARRHENIUS)
    # The peroxides burn out, and an integrator may then take them just below zero.
    initiation = 1.6e-6 * (k1 * ca.fmax(I1, 0) + k2 * ca.fmax(I2, 0)) + 1e-12
    radicals = ca.sqrt(initiation / (2 * kt))
    growth, transfer = kp * M * radicals, 0.1 * kp * S * radicals
    ended = initiation / 2 + 3e-4 * growth + transfer
    return ca.vertcat(-k1 * I1, -k2 * I2, -growth, -transfer, ended, 95e6 * growth / (_DENSITY * _HEAT_CAPACITY))
