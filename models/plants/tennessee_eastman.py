"""The Tennessee Eastman process of Downs and Vogel (Comput. Chem. Eng. 17, 1993), as a DAE of index 1.

The equations, constants, base state and sensor noise are those of their program teprob.f. Its switches, valve sticking
and random disturbances are left out, so this model equals it while the reactor's level is above 46 %, the stripper is
between 5.3 and 100 °C, the compressor's pressure ratio is between 1 and 1.3, and all flows run forwards.

The plant is unstable without control. Inside, the units are the program's: lbmol, h, mmHg, ft³, °C and 10⁶ Btu.
Streams: 1 A feed, 2 D feed, 3 E feed, 4 A and C feed, 5 stripper overhead, 6 reactor feed, 7 reactor outlet, 8 recycle,
9 purge, 10 separator liquid, 11 product.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe.models.model import Model
from mhe.models.plants._stages import symbols

# Each valve's base position (%) and time constant (s).
_VALVES = {
    "D_feed": (63.05263039, 8),
    "E_feed": (53.97970677, 8),
    "A_feed": (24.64355755, 6),
    "AC_feed": (61.30192144, 9),
    "recycle": (22.21, 7),
    "purge": (40.06374673, 5),
    "separator": (38.10034370, 5),
    "product": (46.53415582, 5),
    "steam": (47.44573456, 120),
    "reactor_water": (41.10581288, 5),
    "condenser_water": (18.11349055, 5),
    "agitator": (50.0, 5),
}
INPUTS = {f"{name}_command": position for name, (position, _) in _VALVES.items()}

# Each output's noise, as a standard deviation. Gas flows are in kscmh, liquid flows in m³/h, the D and E feeds and the
# steam in kg/h, pressures in kPa gauge, levels in %, the compressor's work in kW and analyses in mol %.
NOISE = {
    **{"A_feed": 0.0012, "D_feed": 18, "E_feed": 22, "AC_feed": 0.05, "recycle": 0.2, "reactor_feed": 0.21},
    **{"reactor_P": 0.3, "reactor_level": 0.5, "reactor_T": 0.01, "purge": 0.0017},
    **{"separator_T": 0.01, "separator_level": 1, "separator_P": 0.3, "separator_flow": 0.125},
    **{"stripper_level": 1, "stripper_P": 0.3, "product": 0.115, "stripper_T": 0.01, "steam": 1.15},
    **{"compressor_work": 0.2, "reactor_water_T": 0.01, "condenser_water_T": 0.01},
    **{f"feed_{c}": sd for c, sd in zip("ABCDEF", (0.25, 0.1, 0.25, 0.1, 0.25, 0.025), strict=True)},
    **{f"purge_{c}": sd for c, sd in zip("ABCDEFGH", (0.25, 0.1, 0.25, 0.1, 0.25, 0.025, 0.05, 0.05), strict=True)},
    **{f"product_{c}": sd for c, sd in zip("DEFGH", (0.01, 0.01, 0.01, 0.5, 0.5), strict=True)},
}
# An analyser reports this often (h), and what it reports is as old as that.
DELAYS = {name: 0.25 if name.startswith("product") else 0.1 for name in list(NOISE)[22:]}

_PARAMETERS = {
    **{"A_in_AC_feed": 0.485, "B_in_AC_feed": 0.005, "D_feed_T": 45.0},
    **{"reactor_water_inlet": 35.0, "condenser_water_inlet": 40.0, "A_supply": 1.0, "AC_supply": 1.0},
    **{"activity_G": 1.0, "activity_H": 1.0},
}
_VESSELS = ("reactor", "separator", "stripper", "mixer")

# fmt: off
# A column for each of the components A to H.
_MASS = ca.DM([2, 25.4, 28, 32, 46, 48, 62, 76])
_ANTOINE = ca.DM([  # D to H only
    [15.92, 16.35, 16.35, 16.43, 17.21],
    [-1444, -2114, -2114, -2748, -3318],
    [259, 265.5, 265.5, 232.9, 249.6],
]).T
_DENSITY = ca.DM([
    [1, 1, 1, 23.3, 33.9, 32.8, 49.9, 50.5],
    [0, 0, 0, -0.0700, -0.0957, -0.0995, -0.0191, -0.0541],
    [0, 0, 0, -2e-4, -1.52e-4, -2.33e-4, -4.25e-4, -1.5e-4],
]).T
_LIQUID_HEAT = ca.DM([
    [1, 1, 1, 0.960, 0.573, 0.652, 0.515, 0.471],
    [0, 0, 0, 8.70, 2.41, 2.18, 0.565, 0.870],
    [0, 0, 0, 48.1, 18.2, 19.4, 3.82, 2.62],
]).T
_GAS_HEAT = ca.DM([
    [3.411, 0.3799, 0.2491, 0.3567, 0.3463, 0.3930, 0.170, 0.150],
    [0.718, 1.08, 0.0136, 0.851, 0.896, 1.02, 0, 0],
    [0.6, -0.398, -0.0393, -0.312, -0.327, -0.312, 0, 0],
]).T
_LATENT_HEAT = 1e-6 * ca.DM([1, 1, 1, 86.7, 160, 160, 225, 209])
# Each vessel's amounts and energy, then the two cooling waters' temperatures.
_BASE = (
    10.40491389, 4.363996017, 7.570059737, 0.4230042431, 24.15513437, 2.942597645, 154.3770655, 159.1865960,
    2.808522723,
    63.75581199, 26.74026066, 46.38532432, 0.2464521543, 15.20484404, 1.852266172, 52.44639459, 41.20394008,
    0.5699317760,
    0.4306056376, 0.0079906200783, 0.9056036089, 0.016054258216, 0.7509759687, 0.088582855955, 48.27726193,
    39.38459028, 0.3755297257,
    107.7562698, 29.77250546, 88.32481135, 23.03929507, 62.85848794, 5.546318688, 11.92244772, 5.555448243,
    0.9218489762,
    94.59927549, 77.29698353,
)
# fmt: on


def build() -> Model:
    """50 states, 4 algebraic variables, 12 inputs and 41 outputs. Time is in h.

    states      VESSEL_A to VESSEL_H and VESSEL_energy for the reactor, separator, stripper and mixer; the cooling
                waters' outlet temperatures; the valves' positions
    algebraics  VESSEL_T
    inputs      the valve commands (%) in `INPUTS`, which holds their base values
    parameters  what the program's step disturbances 1 to 7 change, and a factor on each main reaction's rate
    outputs     the program's measurements in its order, named as in `NOISE`, without the analysers' `DELAYS`
    """
    amounts = [f"{vessel}_{part}" for vessel in _VESSELS for part in (*"ABCDEFGH", "energy")]
    valves = [f"{name}_valve" for name in _VALVES]
    x = symbols([*amounts, "reactor_water_T", "condenser_water_T", *valves])
    z, u, p = symbols(f"{vessel}_T" for vessel in _VESSELS), symbols(INPUTS), symbols(_PARAMETERS)
    ode, alg, y = _equations(x, z, p)
    lags = ca.DM([lag / 3600 for _, lag in _VALVES.values()])
    positive = [name for name in amounts if not name.endswith("energy")]
    return Model(
        x=x,
        z=z,
        u=u,
        p=p,
        p0=_PARAMETERS,
        z0=[120.4, 80.1, 65.7, 86.1],
        ode=ca.vertcat(ode, (u - x[38:]) / lags),
        alg=alg,
        y=dict(zip(NOISE, ca.vertsplit(y), strict=True)),
        bounds={
            **dict.fromkeys([*positive, "A_supply", "AC_supply", "activity_G", "activity_H"], (0, None)),
            **dict.fromkeys(valves, (0, 100)),
            **dict.fromkeys(["A_in_AC_feed", "B_in_AC_feed"], (0, 1)),
        },
    )


def base_state() -> Array:
    """Downs and Vogel's base case: a steady state at `INPUTS`."""
    return np.array([*_BASE, *INPUTS.values()])


def _equations(x: Any, z: Any, p: Any) -> tuple[Any, Any, Any]:
    """The rates of all states but the valves, the algebraic equations, and the outputs."""
    (nr, Er), (ns, Es), (nc, Ec), (nm, Em) = ((x[i : i + 8], x[i + 8]) for i in range(0, 36, 9))
    Twr, Tws, w = x[36], x[37], dict(zip(_VALVES, ca.vertsplit(x[38:]), strict=True))
    Tr, Ts, Tc, Tm = ca.vertsplit(z)
    A_share, B_share, T2, reactor_inlet, condenser_inlet, A_supply, AC_supply = ca.vertsplit(p[:7])

    lr, VLr, pr = _two_phases(nr, Tr, 1300)
    ls, VLs, ps = _two_phases(ns, Ts, 3500)
    Pr, Ps, Pm = ca.sum1(pr), ca.sum1(ps), 998.9 * (Tm + 273.15) * ca.sum1(nm) / 5000
    yr, ys, ym, xs, xc = pr / Pr, ps / Ps, nm / ca.sum1(nm), ls / ca.sum1(ls), nc / ca.sum1(nc)
    made, reaction_heat = _reactions(pr, Tr, 1300 - VLr, p[7:])

    f1 = A_supply * w["A_feed"] * _stream(A=0.9999, B=0.0001)
    f2, f3 = 4 * w["D_feed"] * _stream(D=0.9999, B=0.0001), 4 * w["E_feed"] * _stream(E=0.9999, F=0.0001)
    F4, F10, F11 = 15 * AC_supply * w["AC_feed"], 15 * w["separator"], 10 * w["product"]
    f4 = F4 * _stream(A=A_share, B=B_share, C=1 - A_share - B_share)
    F6, F7 = 1937.6 * ca.sqrt(Pm - Pr) / ca.dot(_MASS, ym), 4574.21 * ca.sqrt(Pr - Ps) / ca.dot(_MASS, yr)
    compressed, mass = 280275 * (1 + (1 - (Pm / Ps) ** 3) / 1.197), ca.dot(_MASS, ys)
    work = 1.8e-6 * 1.9872 * compressed * (Ts + 273.15) * (Pm - Ps) / (mass * Ps)
    F8 = (compressed - 53.349 * w["recycle"] * ca.sqrt(Pm - Ps)) / mass
    F9 = 0.151169 * w["purge"] * ca.sqrt(Ps - 760) / mass
    stripping = ca.DM([8.501, 11.402, 11.795, 0.048, 0.0242]) * F4 / F10 * (363.744 / (177 - Tc) - 2.22579488)
    f5 = ca.vertcat(0.995, 0.991, 0.990, stripping / (1 + stripping)) * (f4 + F10 * xs)

    speed = (w["agitator"] + 150) / 100
    Qr = 0.85549 * (-0.5 * speed**2 + 2.75 * speed - 2.5) * (Twr - Tr)
    # The condenser cools the reactor's outlet, hence Tr.
    Qs = 0.404655 * (1 - 1 / (1 + (F7 / 3528.73) ** 4)) * (Tws - Tr)
    Qc = 0.0003 * w["steam"] * (100 - Tc)
    H5, H6, H7, hs = _gas(f5, Tc), F6 * _gas(ym, Tm), F7 * _gas(yr, Tr), _gas(ys, Ts)
    H8, H10 = F8 * hs + work, F10 * _liquid(xs, Ts)
    ode = ca.vertcat(
        F6 * ym - F7 * yr + made,
        H6 - H7 + reaction_heat + Qr,
        F7 * yr - (F8 + F9) * ys - F10 * xs,
        H7 - H8 - F9 * hs - H10 + Qs,
        f4 + F10 * xs - f5 - F11 * xc,
        _gas(f4, 45) + H10 - H5 - F11 * _liquid(xc, Tc) + Qc,
        f1 + f2 + f3 + f5 + F8 * ys - F6 * ym,
        _gas(f1 + f3, 45) + _gas(f2, T2) + H5 + H8 - H6,
        (5005.3 * w["reactor_water"] * (reactor_inlet - Twr) - 1e6 * Qr / 1.8) / 7060,
        (6006.36 * w["condenser_water"] * (condenser_inlet - Tws) - 1e6 * Qs / 1.8) / 11138,
    )
    expansion = 3.57696e-6 * (Tm + 273.15) * ca.sum1(nm)
    alg = ca.vertcat(Er - _liquid(lr, Tr), Es - _liquid(ls, Ts), Ec - _liquid(nc, Tc), Em - _gas(nm, Tm) + expansion)

    kscmh, cubic_metres = 0.359 / 35.3145, 1 / 35.3145
    y = ca.vertcat(
        *(kscmh * ca.sum1(f1), 0.454 * ca.dot(_MASS, f2), 0.454 * ca.dot(_MASS, f3), kscmh * ca.vertcat(F4, F8, F6)),
        *(_gauge(Pr), (VLr - 84.6) / 6.667, Tr, kscmh * F9),
        *(Ts, (VLs - 27.5) / 2.9, _gauge(Ps), cubic_metres * F10 * _volume(xs, Ts)),
        *((_volume(nc, Tc) - 78.25) / 1.565, _gauge(Pm), cubic_metres * F11 * _volume(xc, Tc), Tc, 472.16 * Qc),
        *(293.07 * work, Twr, Tws, 100 * ym[:6], 100 * ys, 100 * xc[3:]),
    )
    return ode, alg, y


def _two_phases(n: Any, T: Any, volume: float) -> tuple[Any, Any, Any]:
    """The liquid's amounts and volume, and the partial pressures. A, B and C do not condense."""
    liquid = ca.vertcat(0, 0, 0, n[3:])
    filled = _volume(liquid, T)
    saturated = ca.exp(_ANTOINE[:, 0] + _ANTOINE[:, 1] / (_ANTOINE[:, 2] + T))
    gases = 998.9 * n[:3] * (T + 273.15) / (volume - filled)
    return liquid, filled, ca.vertcat(gases, saturated * n[3:] / ca.sum1(liquid))


def _reactions(pressures: Any, T: Any, space: Any, activity: Any) -> tuple[Any, Any]:
    """The net production of each component, and the heat released."""
    pA, _, pC, pD, pE = ca.vertsplit(pressures[:5])
    RT, main = 1.987 * (T + 273.15), space * pA**1.1544 * pC**0.3735
    r1 = activity[0] * main * ca.exp(31.5859536 - 40000 / RT) * pD
    r2 = activity[1] * main * ca.exp(3.00094014 - 20000 / RT) * pE
    side = space * ca.exp(53.4060443 - 60000 / RT) * pA
    r3, r4 = side * pE, 0.767488334 * side * pD
    made = _stream(A=-r1 - r2 - r3, C=-r1 - r2, D=-r1 - 1.5 * r4, E=-r2 - r3, F=r3 + r4, G=r1, H=r2)
    return made, 0.06899381054 * r1 + 0.05 * r2


def _stream(**parts: Any) -> Any:
    return ca.vertcat(*(parts.get(component, 0) for component in "ABCDEFGH"))


def _sensible(coefficients: Any, T: Any) -> Any:
    return 1.8 * coefficients @ ca.vertcat(1e-6 * T, 1e-9 * T**2 / 2, 1e-12 * T**3 / 3)


def _liquid(n: Any, T: Any) -> Any:
    """The enthalpy of the amounts or flows n, as a liquid."""
    return ca.dot(n * _MASS, _sensible(_LIQUID_HEAT, T))


def _gas(n: Any, T: Any) -> Any:
    """The enthalpy of the amounts or flows n, as a gas."""
    return ca.dot(n * _MASS, _sensible(_GAS_HEAT, T) + _LATENT_HEAT)


def _volume(n: Any, T: Any) -> Any:
    return ca.sum1(n * _MASS / (_DENSITY @ ca.vertcat(1, T, T**2)))


def _gauge(mmHg: Any) -> Any:
    return (mmHg - 760) * 101.325 / 760
