"""A cooled stirred tank with one exothermic reaction. Time is in minutes."""

import casadi as ca

import mhe


def build() -> mhe.Model:
    cA, T, Tc, UA = (ca.SX.sym(name) for name in ("cA", "T", "Tc", "UA"))
    rate = 7.2e10 * ca.exp(-8750 / T) * cA
    return mhe.Model(
        x=[cA, T],
        u=[Tc],
        p=[UA],
        p0={"UA": 5e4},
        ode=[1 - cA - rate, 350 - T + 209.2 * rate + UA / 23900 * (Tc - T)],
        y={"T": T, "cA": cA},
    )
