"""Fed-batch baker's yeast, after Sonnleitner and Käppeli's limited respiration. Its values are guesses: fit them."""

import casadi as ca

from mhe.models.model import Model

# Grams that hold a mole of carbon.
GLUCOSE, ETHANOL, BIOMASS = 30.0, 23.0, 25.0
MOLAR_VOLUME = 25.0  # L, at 32 °C
AIR_CO2 = 0.04  # %


def build() -> Model:
    """Biomass `X`, glucose `S` and ethanol `E` (g/L) in a volume `V` (L), and the off-gas `gas` (% CO2). Time is in h.

    The inputs are the `feed`, of which one unit is `pump` L/h with `sugar` g/L, and the `air` (L/min). The outputs are
    `CO2` and the assays `cX`, `cS` and `cE`. In g per g of biomass and hour:

        taken = uptake S / (S + KS)
        respired = min(taken, capacity), rounded;  the rest is fermented to ethanol
        burnt = ethanol_uptake E / (E + KE) (1 − respired / capacity)       ethanol gets what respiration has to spare
        growth = Yox respired + Yred fermented + YE burnt

    The carbon that is left over leaves as CO2, which the analyser reads with a `gain` and a `lag`.
    """
    nominal = {"uptake": 2.0, "KS": 0.1, "capacity": 0.4, "ethanol_uptake": 0.25, "KE": 0.1}
    nominal |= {"Yox": 0.49, "Yred": 0.05, "YE": 0.6, "Yferm": 0.45, "gain": 1.0, "lag": 0.1}
    nominal |= {"pump": 1.0, "sugar": 200.0}
    X, S, E, V, gas = x = [ca.SX.sym(name) for name in ("X", "S", "E", "V", "gas")]
    feed, air = u = [ca.SX.sym(name) for name in ("feed", "air")]
    p = [ca.SX.sym(name) for name in nominal]
    uptake, KS, capacity, ethanol_uptake, KE, Yox, Yred, YE, Yferm, gain, lag, pump, sugar = p
    # With |S|, a trial value below zero meets no pole, and is drawn back.
    taken = uptake * S / (ca.fabs(S) + KS)
    respired = taken / (1 + (taken / capacity) ** 4) ** 0.25
    fermented = taken - respired
    burnt = ethanol_uptake * E / (ca.fabs(E) + KE) * (1 - respired / capacity)
    growth, made = Yox * respired + Yred * fermented + YE * burnt, Yferm * fermented - burnt
    carbon = (taken / GLUCOSE - growth / BIOMASS - made / ETHANOL) * X * V
    dilution = pump * feed / V
    return Model(
        x=x,
        u=u,
        p=p,
        p0=nominal,
        ode=[
            (growth - dilution) * X,
            dilution * (sugar - S) - taken * X,
            made * X - dilution * E,
            pump * feed,
            (AIR_CO2 + 100 * gain * carbon * MOLAR_VOLUME / (60 * air) - gas) / lag,
        ],
        y={"CO2": gas, "cX": X, "cS": S, "cE": E},
        bounds=dict.fromkeys(("X", "S", "E", "uptake", "ethanol_uptake", "gain"), (0, None))
        | dict.fromkeys(("KS", "KE", "capacity", "lag"), (0.01, None))
        | dict.fromkeys(("Yox", "Yred", "YE", "Yferm"), (0, 1)),
    )
