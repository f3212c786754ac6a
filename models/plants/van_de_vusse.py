"""The van de Vusse reactor with a cooling jacket, in the form of Klatt and Engell: A → B → C and 2A → D.

    ki = ki0 exp(−θi / (T + 273.15))
    dcA/dt = F (cA0 − cA) − k1 cA − k3 cA²
    dcB/dt = −F cB + k1 cA − k2 cB
    dT/dt  = F (T0 − T) − (k1 cA ΔH1 + k2 cB ΔH2 + k3 cA² ΔH3) / (ρ Cp) + kw AR (TK − T) / (ρ Cp VR)
    dTK/dt = (QK + kw AR (T − TK)) / (mK CpK)

The constants and the operating point are as the ACADO toolkit's example gives them; the choice of sensors is ours.
"""

import casadi as ca

from mhe.models.model import Model

HEATS_OF_REACTION = (4.2, -11.0, -41.85)  # kJ/mol
HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(L K)
JACKET_CAPACITY = 5 * 2.0  # kJ/K
AREA, VOLUME = 0.215, 10.0  # m², L
NOMINAL_INPUT = (14.19, -1113.5)
NOMINAL_STATE = (2.14021053, 1.09030436, 114.191084, 112.906593)


def build() -> Model:
    """States cA, cB (mol/L), T, TK (°C); inputs F (dilution rate, 1/h) and QK (kJ/h); outputs T, TK; time in hours.

    Parameters: kw (kJ/(h m² K)), the feed's cA0 (mol/L) and T0 (°C), k10 and k20 (1/h), and k30 (L/(mol h)).
    """
    constants = {"kw": 4032.0, "cA0": 5.1, "T0": 104.9, "k10": 1.287e12, "k20": 1.287e12, "k30": 9.043e9}
    cA, cB, T, TK, F, QK = (ca.SX.sym(name) for name in ("cA", "cB", "T", "TK", "F", "QK"))
    kw, cA0, T0, k10, k20, k30 = p = [ca.SX.sym(name) for name in constants]
    main, side = ca.exp(-9758.3 / (T + 273.15)), ca.exp(-8560 / (T + 273.15))
    rates = k10 * main * cA, k20 * main * cB, k30 * side * cA**2
    released = -sum(heat * rate for heat, rate in zip(HEATS_OF_REACTION, rates, strict=True))
    exchanged = kw * AREA * (T - TK)
    return Model(
        x=[cA, cB, T, TK],
        u=[F, QK],
        p=p,
        p0=constants,
        ode=[
            F * (cA0 - cA) - rates[0] - rates[2],
            -F * cB + rates[0] - rates[1],
            F * (T0 - T) + (released - exchanged / VOLUME) / HEAT_CAPACITY,
            (QK + exchanged) / JACKET_CAPACITY,
        ],
        y={"T": T, "TK": TK},
        bounds=dict.fromkeys(("cA", "cB", "kw", "cA0", "k10", "k20", "k30"), (0, None)),
    )
