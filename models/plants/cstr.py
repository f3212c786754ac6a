"""The exothermic stirred tank of Henson and Seborg (Nonlinear Process Control, 1997), with the reaction A → B.

    r = k0 exp(−θ/T) cA
    dcA/dt = (q/V) (cAf − cA) − r
    dT/dt  = (q/V) (Tf − T) + (−ΔH) r / (ρ Cp) + UA (Tc − T) / (V ρ Cp)

The constants are as public implementations give them; the choice of sensor is ours. With the coolant at 300 K there
are three steady states, of which only the coldest is stable. A few kelvin more ignite the reactor.
"""

import casadi as ca

from mhe.models.model import Model

FLOW, VOLUME = 100.0, 100.0  # L/min, L
HEAT_OF_REACTION = -5e4  # J/mol
HEAT_CAPACITY = 1000 * 0.239  # J/(L K)
ACTIVATION = 8750.0  # K
COLD_STATE = (0.877253, 324.4754)  # steady at Tc = 300 K


def build() -> Model:
    """States cA (mol/L) and T (K), input Tc (K), output T; time in minutes.

    Parameters: UA (J/(min K)), k0 (1/min), and the feed's cAf (mol/L) and Tf (K).
    """
    constants = {"UA": 5e4, "k0": 7.2e10, "cAf": 1.0, "Tf": 350.0}
    cA, T, Tc = (ca.SX.sym(name) for name in ("cA", "T", "Tc"))
    UA, k0, cAf, Tf = p = [ca.SX.sym(name) for name in constants]
    rate = k0 * ca.exp(-ACTIVATION / T) * cA
    heat = -HEAT_OF_REACTION * rate + UA * (Tc - T) / VOLUME
    return Model(
        x=[cA, T],
        u=[Tc],
        p=p,
        p0=constants,
        ode=[FLOW / VOLUME * (cAf - cA) - rate, FLOW / VOLUME * (Tf - T) + heat / HEAT_CAPACITY],
        y={"T": T},
        bounds=dict.fromkeys(("cA", "UA", "k0", "cAf"), (0, None)),
    )
